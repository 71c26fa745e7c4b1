"""How many bands are enough, and what leaving out the rest costs."""

import numpy as np

from pufe_mpi.model.settings import Model


def tail_energy(model: Model) -> float:
    """The free energy of all bands above the top one, in Ha/atom, for each electron that the top
    one holds.

    Such a band adds kT times its occupation, and they are as dense as a free-electron gas's, 10 kT
    above its surface.
    """
    kt = model.temperature
    volume = model.crystal.volume
    wavenumber = np.sqrt((3 * np.pi**2 * model.electrons / volume) ** (2 / 3) + 20 * kt)
    sets = model.spins * model.spinor_size
    return float(
        kt * sets * (1 + kt * volume * wavenumber / (2 * np.pi**2)) / len(model.crystal.symbols)
    )


def empty_occupation(model: Model, accuracy: float) -> float:
    """The electrons under which a band counts as empty: those above it then hold a tenth of the
    accuracy or less."""
    return min(1e-4, 0.1 * accuracy / max(tail_energy(model), 1))


def first_band_count(model: Model, empty: float) -> int:
    """Enough for an insulator and its gap, or for a free-electron gas whose top band holds under
    `empty` electrons."""
    moment = (
        0.0
        if model.spinors
        else min(abs(float(model.crystal.moment_vectors.sum())), model.electrons)
    )
    filled = int(np.ceil((model.electrons + moment) / 2))
    if model.smearing == "none":
        return model.spinor_size * (filled + model.spins)
    fastest = np.sqrt(2 * model.temperature * np.log(2 / empty))
    spare = max(4, int(0.08 * filled), int(model.crystal.volume * fastest**3 / (6 * np.pi**2)))
    return model.spinor_size * (filled + spare)
