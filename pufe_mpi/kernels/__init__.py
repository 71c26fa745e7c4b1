"""Compiled kernels, built when the package is installed, and their NumPy interfaces."""
