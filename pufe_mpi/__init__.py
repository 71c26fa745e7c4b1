"""Kohn-Sham density-functional theory in partition-of-unity finite elements."""

__version__ = "0.1.0"
