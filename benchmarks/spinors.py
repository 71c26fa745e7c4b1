"""Compare spin-orbit coupling and a non-collinear magnet with Quantum ESPRESSO 7.5.

data/spinors.json has the inputs, and the references in Hartree atomic units. The exit status is 1
if a case falls short.
"""

import sys

from benchmarks.comparison import compare, is_short

TOLERANCES = {
    "forces": 3e-4,
    "stress": 1e-5,
    "magnetization": 0.02,
    "absolute_magnetization": 0.05,
    "levels": 4e-4,
}

if __name__ == "__main__":
    _, outcomes = compare("spinors", __doc__, TOLERANCES)
    sys.exit(is_short(outcomes))
