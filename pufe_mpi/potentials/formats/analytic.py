"""The parts that ABINIT's and CP2K's files of GTH parameters have in common."""

from pufe_mpi.arrays import Array
from pufe_mpi.potentials.formats.parsing import MAX_L, Damaged, Rows, check_charge, unsupported
from pufe_mpi.potentials.gth import GthParameters, coupling_from_triangle, gth_potential
from pufe_mpi.potentials.pseudopotential import Pseudopotential

MAX_TERMS = 6  # of a polynomial, of projectors in a channel, or of channels
_WIDTHS = (0.01, 5.0)  # bohr


def read_channels(
    rows: Rows, count: int, spin_orbit: bool
) -> tuple[list[tuple[float, Array]], dict[int, tuple[float, Array]] | None]:
    """(r_l, h) and (r_l, k) by l.

    A channel is a row "r_l n h_11 ... h_1n", the other rows of that triangle, and the rows of k's.
    """
    channels = []
    terms = {}
    for l in range(count):
        what = f"the projectors of l = {l}"
        width, first_row = rows.counted(what, MAX_TERMS)
        h = first_row + _triangle(rows, len(first_row) - 1, what)
        channels.append((width, coupling_from_triangle(h)))
        if spin_orbit and l > 0:
            k = _triangle(rows, len(first_row), f"the spin-orbit terms of l = {l}")
            terms[l] = (width, coupling_from_triangle(k))
    return channels, terms if spin_orbit else None


def _triangle(rows: Rows, size: int, what: str) -> list[float]:
    return [number for length in range(size, 0, -1) for number in rows.numbers(length, what)]


def checked_potential(parameters: GthParameters, name: str) -> Pseudopotential:
    """The potential of parameters that came from a file."""
    check_charge(parameters.symbol, parameters.charge)
    terms = [*enumerate(parameters.channels), *(parameters.spin_orbit or {}).items()]
    if any(l > MAX_L and matrix.any() for l, (_, matrix) in terms):
        raise unsupported("a potential with projectors beyond f")
    if 0 < parameters.local_width < _WIDTHS[0]:
        raise unsupported("a nearly bare Coulomb potential")
    projector_widths = [width for _, (width, matrix) in terms if matrix.any()]
    core_widths = [width for width, _ in parameters.core]
    for width in (parameters.local_width, *projector_widths, *core_widths):
        if not _WIDTHS[0] <= width <= _WIDTHS[1]:
            raise Damaged(
                f"a Gaussian radius of {width:g} bohr is not between {_WIDTHS[0]} and {_WIDTHS[1]}"
            )
    return gth_potential(parameters, name)
