"""Estimates of the numerical errors of a solved state."""
