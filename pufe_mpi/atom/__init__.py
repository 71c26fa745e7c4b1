"""Pseudopotentials, functionals and the isolated pseudo-atom."""
