"""Phonons and elastic constants, against Quantum ESPRESSO."""
