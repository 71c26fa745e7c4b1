"""Which shells of the real atom a pseudopotential's electrons occupy."""

from collections.abc import Collection, Sequence
from itertools import count

import numpy as np

from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.elements import atomic_number

Shell = tuple[int, int]  # n, l
Configuration = dict[Shell, float]
Shells = tuple[tuple[int, int, float], ...]  # n, l, electrons

_SHELLS = [(n, l) for n in range(1, 9) for l in range(min(n, 4))]
_FILLING_ORDER = sorted(_SHELLS, key=sum)  # Madelung's rule: by n + l, and then by n
# Ground states that break Madelung's rule, as the electrons moved into the open d shell from s or
# from f.
_S_TO_D = {"Cr": 1, "Cu": 1, "Nb": 1, "Mo": 1, "Ru": 1, "Rh": 1, "Pd": 2, "Ag": 1, "Pt": 1, "Au": 1}
_F_TO_D = {"La": 1, "Ce": 1, "Gd": 1, "Ac": 1, "Th": 2, "Pa": 1, "U": 1, "Np": 1, "Cm": 1}


def valence_shells(potential: Pseudopotential) -> Shells:
    """The occupied (n, l, electrons) of the neutral pseudo-atom, sorted.

    They are the potential's own if those are possible and neutral, and otherwise those of the
    ground state.
    """
    given = _occupied({(n, l): electrons for n, l, electrons in potential.valence or ()})
    possible = all(0 <= l < min(n, 4) and electrons <= _capacity(l) for n, l, electrons in given)
    if given and possible and abs(sum(shell[2] for shell in given) - potential.charge) < 1e-10:
        return given
    if given and possible:
        has_f = any(l == 3 for _, l, _ in given)
    else:
        has_f = any(c.l == 3 and np.linalg.eigvalsh(c.coupling)[0] < 0 for c in potential.channels)
    return _occupied(_ground_valence(potential.symbol, potential.charge, has_f))


def shells_from_counts(symbol: str, charge: float, electrons_by_l: Sequence[float]) -> Shells:
    """Spread the electrons of each l over the lowest shells outside the core."""
    valence = _ground_valence(symbol, charge, has_f=any(electrons_by_l[3:]))
    ground = _ground_state(symbol)
    shells: Configuration = {}
    for l, electrons in enumerate(electrons_by_l):
        above_core = max((n + 1 for n, m in ground if m == l), default=l + 1)
        lowest = min((n for n, m in valence if m == l), default=above_core)
        shells |= _fill([(n, l) for n in range(lowest, 9)], electrons)
    return _occupied(shells)


def next_shell(potential: Pseudopotential, l: int, taken: Collection[str]) -> str:
    """The label, such as "3d", of the lowest shell of this l outside the core and not `taken`."""
    above_core = max((n + 1 for n, m in _ground_state(potential.symbol) if m == l), default=l + 1)
    lowest = min((n for n, m, _ in valence_shells(potential) if m == l), default=above_core)
    return next(label for n in count(lowest) if (label := f"{n}{'spdf'[l]}") not in taken)


def _capacity(l: int) -> int:
    return 4 * l + 2


def _occupied(configuration: Configuration) -> Shells:
    return tuple(
        (n, l, float(electrons))
        for (n, l), electrons in sorted(configuration.items())
        if electrons > 0
    )


def _fill(order: Sequence[Shell], electrons: float) -> Configuration:
    configuration = {}
    for shell in order:
        if electrons > 0:
            configuration[shell] = min(electrons, _capacity(shell[1]))
            electrons -= configuration[shell]
    return configuration


def _ground_state(symbol: str) -> Configuration:
    shells = _fill(_FILLING_ORDER, atomic_number(symbol))
    period = max(shells)[0]
    s_shell = (period, 0)
    d_shell = (period - 1, 2)
    f_shell = (period - 2, 3)
    for source, exceptions in ((s_shell, _S_TO_D), (f_shell, _F_TO_D)):
        if moved := exceptions.get(symbol):
            shells[source] -= moved
            shells[d_shell] = shells.get(d_shell, 0) + moved
    return {shell: electrons for shell, electrons in shells.items() if electrons}


def _ground_valence(symbol: str, charge: float, has_f: bool) -> Configuration:
    """The outer shells of the ground state that hold `charge` electrons.

    Where the count fits an open f shell both inside and outside the core, `has_f` decides.
    """
    ground = _ground_state(symbol)
    period = max(ground)[0]
    f_shell = (period - 2, 3)
    d_shell = (period - 1, 2)
    choices = _outer_parts(ground, sorted(ground))
    if f_shell in ground:
        f_beside_d = sorted(ground, key=lambda shell: d_shell if shell == f_shell else shell)
        choices += _outer_parts(ground, f_beside_d)
        if ground[f_shell] < _capacity(3) or d_shell not in ground:
            # A frozen f shell leaves an ion of valence 2, 3 or 4.
            without_f = {shell: ground[shell] for shell in ground if shell != f_shell}
            for d_electrons in range(3):
                frozen = without_f | {d_shell: d_electrons}
                choices += _outer_parts(frozen, sorted(frozen))[:4]

    def misfit(choice: Configuration) -> tuple[float, bool]:
        return abs(sum(choice.values()) - charge), (f_shell in choice) != has_f

    return _with_charge(min(choices, key=misfit), ground, charge)


def _outer_parts(configuration: Configuration, order: Sequence[Shell]) -> list[Configuration]:
    """The last shell in `order`, the last two, and so on, without the empty ones."""
    tails = (order[-size:] for size in range(1, len(order) + 1))
    return [
        {shell: configuration[shell] for shell in tail if configuration[shell]} for tail in tails
    ]


def _with_charge(valence: Configuration, ground: Configuration, charge: float) -> Configuration:
    """Add or remove electrons at the top, for a fractional charge or a core hole."""
    valence = dict(valence)
    missing = charge - sum(valence.values())
    order = [shell for shell in _FILLING_ORDER if shell in valence or shell not in ground]
    for shell in order if missing > 0 else reversed(order):
        present = valence.get(shell, 0)
        change = min(max(missing, -present), _capacity(shell[1]) - present)
        if change:
            valence[shell] = present + change
            missing -= change
    return valence
