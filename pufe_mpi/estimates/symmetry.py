"""The energy of the asymmetry that the symmetriser's Fourier series is too short to take off."""

from pufe_mpi.kohn_sham.state import Magnetisation
from pufe_mpi.scf.functional import KohnSham
from pufe_mpi.scf.maps import Output


def symmetry_error(functional: KohnSham, output: Output) -> float:
    """In Ha: what the terms would change by without the series' last waves, beyond first order.

    It is the functional's own figure, and so knows how stiff it is where one spin is nearly empty.
    The waves beyond the series matter less than these.
    """
    system, hamiltonian = functional.system, output.hamiltonian
    if len(system.symmetry) == 1:
        return 0.0
    stray = {
        name: system.last_waves(part.measure(output.orbitals), isinstance(part, Magnetisation))
        for name, part in functional.parts.items()
        if part.on_points
    }
    state = {name: values + stray.get(name, 0.0) for name, values in hamiltonian.state.items()}
    error = 0.0
    for term, before in zip(functional.terms, hamiltonian.contributions, strict=True):
        names = before.potentials.keys() & stray.keys()
        if names:
            parts = functional.parts
            linear = sum(
                parts[name].dot(before.potentials[name], stray[name]) for name in sorted(names)
            )
            error += abs(term.evaluate(state, output.orbitals).energy - before.energy - linear)
    return error
