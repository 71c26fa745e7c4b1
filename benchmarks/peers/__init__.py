"""Inputs and outputs of the planewave codes that the product is compared with."""
