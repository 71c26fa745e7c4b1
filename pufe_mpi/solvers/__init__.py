"""Distributed matrices, eigensolvers and the Poisson solver."""
