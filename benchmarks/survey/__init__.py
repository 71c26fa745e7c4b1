"""Accuracy across the periodic table, against converged planewave references."""
