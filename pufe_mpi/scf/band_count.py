"""How many bands are enough, and what leaving out the rest costs."""

import numpy as np

from pufe_mpi.model.settings import Model

_TAIL_HEIGHT = 10.0  # kT above the Fermi surface, where the bands that are left out begin
_MOST_EMPTY = 1e-4  # electrons in a band that counts as empty, however loose the accuracy
_TAIL_SHARE = 0.1  # of the accuracy, for the bands that are left out
_LEAST_SPARE = 4  # bands above the filled ones, with smearing
_SPARE_SHARE = 0.08  # of the filled bands, in a large cell


def tail_energy(model: Model) -> float:
    """The free energy of all bands above the top one, in Ha/atom, per electron in the top one.

    Such a band adds kT times its occupation, and they are as dense as a free-electron gas's.
    """
    kt = model.temperature
    volume = model.crystal.volume
    fermi_wavenumber = (3 * np.pi**2 * model.electrons / volume) ** (1 / 3)
    wavenumber = np.sqrt(fermi_wavenumber**2 + 2 * _TAIL_HEIGHT * kt)
    bands_within_kt = kt * volume * wavenumber / (2 * np.pi**2)
    sets = model.spins * model.spinor_size
    return float(kt * sets * (1 + bands_within_kt) / len(model.crystal.symbols))


def empty_occupation(model: Model, accuracy: float) -> float:
    """The electrons under which a band counts as empty, so that those above it do not matter."""
    return min(_MOST_EMPTY, _TAIL_SHARE * accuracy / max(tail_energy(model), 1))


def first_band_count(model: Model, empty: float) -> int:
    """Enough for an insulator and its gap, or for a free-electron gas whose top band is `empty`."""
    moment = 0.0
    if not model.spinors:
        moment = min(abs(float(model.starting_moments.sum())), model.electrons)
    filled = int(np.ceil(round((model.electrons + moment) / 2, 8)))
    if model.smearing == "none":
        return model.spinor_size * (filled + model.spins)
    thermal_wavenumber = np.sqrt(2 * model.temperature * np.log(2 / empty))
    thermal_bands = model.crystal.volume * thermal_wavenumber**3 / (6 * np.pi**2)
    spare = max(_LEAST_SPARE, int(_SPARE_SHARE * filled), int(thermal_bands))
    return model.spinor_size * (filled + spare)
