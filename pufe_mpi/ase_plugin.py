"""What ASE's `ase.plugins` entry point loads.

The calculator itself, and MPI with it, load only when it is used.
"""

from ase._4.plugins.plugin import CalculatorPlugin

__ase_plugins__ = {
    CalculatorPlugin(
        "pufe",
        citation="J. E. Pask and N. Sukumar, Extreme Mechanics Letters 11, 8 (2017)",
        implementation="pufe_mpi.calculator.PUFE",
    )
}
