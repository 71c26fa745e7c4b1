"""How much of the arithmetic may be in single precision."""

from enum import IntEnum


class Precision(IntEnum):
    """Each level allows all that the one before it does, so `min` gives the more careful of two."""

    DOUBLE = 0
    # The eigensolver finds its corrections in single precision. The orbitals still converge in
    # double, so this costs no accuracy.
    SINGLE_CORRECTIONS = 1
    # So are the enrichments' parts of densities and forces, and changes of the potential's matrix.
    SINGLE_INTEGRALS = 2
    # So are the orbitals, whose levels are then off by 1e-6 Ha. Such a step cannot end an SCF run.
    SINGLE_ORBITALS = 3

    @property
    def for_results(self) -> "Precision":
        """The nearest level that is good enough for what a run reports."""
        return min(self, Precision.SINGLE_INTEGRALS)
