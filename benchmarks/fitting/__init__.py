"""Crystals with planewave references that no race and no page uses, to fit the basis on."""
