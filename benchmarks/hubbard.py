"""Compare DFT+U with Quantum ESPRESSO 7.5, and write the table of docs/hubbard.md.

data/hubbard.json has the inputs, and the references in Hartree atomic units. The exit status is 1
if a case falls short. With --only, the docs are left as they are.
"""

import sys

from benchmarks.comparison import Outcome, compare, is_short
from benchmarks.page import Page

TOLERANCES = {
    "forces": 3e-4,
    "stress": 1e-5,
    "hubbard_occupations": 0.01,
    "absolute_magnetization": 0.05,
}
COLUMNS = {
    "free_energy": "Free energy (Ha/atom)",
    "forces": "Forces (Ha/bohr)",
    "stress": "Stress (Ha/bohr³)",
    "hubbard_occupations": "Occupations",
    "absolute_magnetization": "∫ \\|m\\| (μB)",
}


def _cell(outcome: Outcome, key: str) -> str:
    if key not in outcome.errors:
        return ""
    text = f"{outcome.errors[key]:.0e}"
    return f"{text} (short)" if key in outcome.shortfalls else text


def main() -> bool:
    options, outcomes = compare("hubbard", __doc__, TOLERANCES)
    rows = [[outcome.title, *(_cell(outcome, key) for key in COLUMNS)] for outcome in outcomes]
    page = Page("hubbard", trial=bool(options.only))
    page.write_table("espresso", ["Case", *COLUMNS.values()], rows)
    return is_short(outcomes)


if __name__ == "__main__":
    sys.exit(main())
