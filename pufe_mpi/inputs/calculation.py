"""From the tables of an input to a Calculation, and back."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import OTHER_ELEMENTS, SETTINGS, Table, read_tables, refuse_together
from pufe_mpi.inputs.spin import sign_of_spin, with_total_moment
from pufe_mpi.inputs.structure import Structure, build_structure
from pufe_mpi.inputs.vacuum import default_coulomb
from pufe_mpi.model.crystal import Crystal
from pufe_mpi.model.settings import BasisSettings, Calculation, KPointRequest, Model
from pufe_mpi.model.spacing import request_from_spacing
from pufe_mpi.potentials.configurations import valence_shells
from pufe_mpi.potentials.library import load_potential
from pufe_mpi.potentials.pseudopotential import Pseudopotential
from pufe_mpi.reading.keys import defaults, given
from pufe_mpi.reading.values import concerning, plain
from pufe_mpi.structures.contents import Contents, warn
from pufe_mpi.xc.cautions import cautions
from pufe_mpi.xc.damping import damping
from pufe_mpi.xc.functional import get_functional
from pufe_mpi.xc.names import refuse_hybrid

_FINEST_DEFAULT = 1e-5  # Ha/atom, of kpoints.accuracy: a cold metal cannot afford less
_RADII = ("support_radius", "cutoff_radius")
# What an input can say and the solver cannot do.
_UNSUPPORTED: dict[str, Callable[[Model], object]] = {
    "a meta-GGA (model.xc) with non-collinear spin": lambda model: (
        model.spin_components == 4 and get_functional(model.xc).needs_tau
    ),
}


def build_calculation(
    tables: Mapping[str, Any], folder: Path, source: str, atoms: Contents | None = None
) -> Calculation:
    """`tables` has the sections of an input. Paths start at `folder`; messages name `source`."""
    with concerning(source):
        sections = read_tables(tables)
        structure = _with_coulomb(build_structure(sections, folder, atoms))
        structure, kpoints = _with_default_kpoints(structure, sections)
        model = _model(structure.model, structure, _kpoints(kpoints, structure.crystal), folder)
        model = _with_one_point_across_vacuum(model)
        _check_charge(model)
        model = with_total_moment(model)
        _check_bands(model, sections["solver"].get("bands"))
        _check_moments(model)
        for feature, used in _UNSUPPORTED.items():
            if used(model):
                raise InputError(f"{feature} is not supported by this release; leave it out")
        if model.dispersion:
            damping(model.dispersion, model.xc)
        for caution in cautions(model.xc, model.dispersion, model.smearing, model.spin_components):
            warn(caution)
        if model.crystal.magmoms is None and (sign := sign_of_spin(model)):
            cure = "give starting moments" + (" to the atoms" if atoms else ", structure.magmoms,")
            warn(f"spin is off, but {sign}; {cure} to turn it on")
        if model.coulomb == "periodic" and sections["basis"].pop("vacuum", None):
            warn('basis.vacuum is ignored, because model.coulomb is "periodic"')
        sections["basis"] = _basis(sections["basis"], model.potentials)
        settings = {section: kind(**sections[section]) for section, kind in SETTINGS.items()}
        for name in ("fixed", "masses", "constraints", "implied", "cell_target"):
            settings[name] = getattr(structure, name)
        if "spacing" in kpoints:
            shift = kpoints.get("shift", KPointRequest.shift)
            settings["kpoint_spacing"] = kpoints["spacing"], shift
        return Calculation(model, source=source, **settings)


def resolved_tables(calculation: Calculation) -> Table:
    """Every setting, as JSON, such that `build_calculation` repeats the run from any folder."""
    model = calculation.model
    kpoints = kpoint_table(calculation.model.kpoints)
    structure = {
        "units": "bohr",
        **asdict(model.crystal),
        "fixed": calculation.fixed,
        "masses": calculation.masses,
    }
    names = {symbol: potential.name for symbol, potential in model.potentials.items()}
    tables = {
        "structure": structure,
        "model": given(model) | {"pseudopotentials": names},
        "kpoints": kpoints,
    }
    return plain(tables | {section: given(getattr(calculation, section)) for section in SETTINGS})


def kpoint_table(kpoints: KPointRequest) -> Table:
    table = given(kpoints)
    if kpoints.points is not None:
        del table["shift"]
    return plain(table)


def stored_kpoints(table: Table) -> KPointRequest:
    """The inverse of `kpoint_table`."""
    return KPointRequest(**read_tables({"kpoints": table})["kpoints"])


def with_defaults(tables: Table) -> Table:
    """Resolved tables of an earlier release, with the keys that it lacked at their defaults."""
    known = {section: defaults(kind) for section, kind in (SETTINGS | {"model": Model}).items()}
    known["structure"] = {"pbc": Crystal.pbc}
    return tables | {
        section: plain(table) | tables.get(section, {}) for section, table in known.items()
    }


def _with_coulomb(structure: Structure) -> Structure:
    if "coulomb" in structure.model:
        return structure
    coulomb, reason = default_coulomb(structure.crystal)
    if coulomb == Model.coulomb:
        return structure
    implied = structure.implied | {"model.coulomb": f'"{coulomb}", since {reason}'}
    return replace(structure, model=structure.model | {"coulomb": coulomb}, implied=implied)


def _with_default_kpoints(
    structure: Structure, sections: Mapping[str, Table]
) -> tuple[Structure, Table]:
    """The table of k-points. By default a molecule gets Γ, and all else the basis's accuracy."""
    table = sections["kpoints"]
    if table.keys() & {"grid", "points", "spacing", "accuracy"}:
        return structure, table
    if not any(structure.crystal.pbc):
        return structure, table | {"grid": (1, 1, 1)}
    accuracy = max(sections["basis"].get("accuracy", BasisSettings.accuracy), _FINEST_DEFAULT)
    implied = structure.implied | {
        "kpoints": f"{{ accuracy = {accuracy:g} }}, following basis.accuracy"
    }
    return replace(structure, implied=implied), table | {"accuracy": accuracy}


def _with_one_point_across_vacuum(model: Model) -> Model:
    kpoints = model.kpoints
    periodic = model.crystal.pbc
    if model.coulomb == "periodic" or kpoints.grid is None:
        return model
    grid = tuple(np.where(periodic, kpoints.grid, 1).tolist())
    shift = tuple(np.where(periodic, kpoints.shift, 0.0).tolist())
    if grid != kpoints.grid:
        warn(
            f"kpoints.grid = {list(kpoints.grid)} becomes {list(grid)}: "
            "an axis that is not periodic has no bands"
        )
    return replace(model, kpoints=replace(kpoints, grid=grid, shift=shift))


def _model(table: Table, structure: Structure, kpoints: KPointRequest, folder: Path) -> Model:
    with concerning("model.xc"):
        refuse_hybrid(table.get("xc", Model.xc))
        xc = get_functional(table.get("xc", Model.xc)).name
    names = table.get("pseudopotentials", {})
    if isinstance(names, str):
        names = {OTHER_ELEMENTS: names}
    spin_orbit = table.get("spin_orbit", False)
    potentials = {
        symbol: load_potential(
            symbol, names.get(symbol, names.get(OTHER_ELEMENTS)), xc, folder, spin_orbit
        )
        for symbol in dict.fromkeys(structure.crystal.symbols)
    }
    for shell in table.get("hubbard", {}):
        if shell.split("-")[0] not in potentials:
            raise InputError(
                f"model.hubbard.{shell}: the structure has no such element; remove the entry"
            )
    smearing, temperature = _smearing(table)
    keys = {key: table[key] for key in table.keys() - {"pseudopotentials"}}
    keys |= {"xc": xc, "smearing": smearing, "temperature": temperature}
    crystal = structure.crystal
    if structure.moments_per_electron and crystal.magmoms is not None:
        valences = [potentials[symbol].charge for symbol in crystal.symbols]
        crystal = replace(crystal, magmoms=(crystal.magmoms.T * valences).T)
    return Model(crystal, potentials, kpoints, **keys)


def _smearing(table: Table) -> tuple[str, float]:
    temperature = table.get("temperature", Model.temperature)
    smearing = table.get("smearing", Model.smearing if temperature else "none")
    if smearing == "none":
        if table.get("temperature"):
            warn(
                f"model.temperature = {temperature:g} Ha is ignored, "
                'because model.smearing is "none"'
            )
        return smearing, 0.0
    if not temperature:
        raise InputError(
            f'model.smearing = "{smearing}" needs a model.temperature above 0; '
            'give one, or use "none"'
        )
    return smearing, temperature


def _kpoints(table: Table, crystal: Crystal) -> KPointRequest:
    refuse_together("kpoints", table, "grid", "points", "spacing", "accuracy")
    shift = table.get("shift", KPointRequest.shift)
    symmetry = table.get("symmetry", KPointRequest.symmetry)
    if "points" not in table:
        if "weights" in table:
            raise InputError(
                "kpoints.weights needs kpoints.points; give the points, or remove the weights"
            )
        if "grid" in table or "accuracy" in table:
            return KPointRequest(**table)
        return request_from_spacing(
            crystal.cell,
            np.array(crystal.pbc),
            table["spacing"],
            shift,
            symmetry,
            not crystal.is_noncollinear,
        )
    if any(shift):
        raise InputError(
            "kpoints.shift moves a grid, but kpoints.points are used as given; remove the shift"
        )
    points = table["points"]
    weights = table.get("weights", np.ones(len(points)))
    if len(weights) != len(points):
        raise InputError(
            f"kpoints.weights has length {len(weights)}, but there are {len(points)} points; "
            "give one weight for each"
        )
    total = weights.sum()
    if not total > 0:
        raise InputError("kpoints.weights are all 0; give at least one point a positive weight")
    return KPointRequest(
        points=points,
        weights=weights if abs(total - 1) < 1e-13 else weights / total,
        symmetry=symmetry,
    )


def _check_charge(model: Model) -> None:
    if round(model.electrons, 8) <= 0:
        raise InputError(
            f"model.charge = {model.charge:g} leaves no valence electrons; give a smaller one"
        )
    if model.charge and model.coulomb in ("slab", "wire"):
        raise InputError(
            f'model.charge = {model.charge:g} with model.coulomb = "{model.coulomb}": '
            f"a charged {model.coulomb} has an infinite energy; "
            'add counter-ions, or choose "periodic" for a uniform background'
        )


def _check_bands(model: Model, bands: int | None) -> None:
    electrons = round(model.electrons, 8)
    per_band = 1 if model.spinors else 2
    if model.smearing == "none" and electrons % (1 if model.spins == 2 else per_band):
        whole = electrons % 1 == 0
        raise InputError(
            f"the cell has {electrons:g} valence electrons, an {'odd' if whole else 'incomplete'} "
            'number that cannot fill whole bands with model.smearing = "none"; choose a smearing'
            + (", or turn spin on with structure.magmoms" if whole else "")
        )
    filled = (electrons + abs(model.magnetization or 0)) / per_band  # of the majority spin
    # Smearing puts electrons above the Fermi level, so it needs a band to spare.
    least = int(np.ceil(filled) if model.smearing == "none" else np.floor(filled) + 1)
    if bands is not None and bands < least:
        raise InputError(
            f"solver.bands = {bands} is too few for {electrons:g} electrons; "
            f"give at least {least}, or leave it out"
        )


def _check_moments(model: Model) -> None:
    moments = model.crystal.magmoms
    if moments is None:
        return
    sizes = moments if moments.ndim == 1 else np.linalg.norm(moments, axis=1)
    for index, (symbol, moment) in enumerate(zip(model.crystal.symbols, sizes, strict=True)):
        valence = model.potentials[symbol].charge
        if abs(moment) > valence + 1e-9:
            raise InputError(
                f"structure.magmoms[{index}] = {moment:g} exceeds the {valence:g} valence "
                f"electrons of {symbol}; give a smaller moment"
            )


def _basis(table: Table, potentials: Mapping[str, Pseudopotential]) -> Table:
    table = dict(table)
    if "support_radius" in table:
        if table.setdefault("enrichment", "local") == "tied":
            raise InputError(
                'basis.support_radius has no meaning with basis.enrichment = "tied"; '
                'remove it, or choose "local"'
            )
        if table["enrichment"] == "none":
            del table["support_radius"]
    for key in _RADII:
        if isinstance(table.get(key), dict):
            _check_radii(f"basis.{key}", table[key], potentials)
    tied = table.get("enrichment", "tied") == "tied"
    if "orbital_tolerance" in table and not tied:
        warn('basis.orbital_tolerance is ignored unless the enrichment is "tied"')
    if not tied or table.keys() & {"mesh", "order", "orbital_tolerance", *_RADII}:
        table["refine"] = False
    return table


def _check_radii(key: str, radii: Table, potentials: Mapping[str, Pseudopotential]) -> None:
    for symbol, entry in radii.items():
        if symbol not in potentials:
            raise InputError(
                f"{key}.{symbol}: the structure has no {symbol}; name only {', '.join(potentials)}"
            )
        if isinstance(entry, dict):
            shells = [f"{n}{'spdfg'[l]}" for n, l, _ in valence_shells(potentials[symbol])]
            for label in entry:
                if label not in shells:
                    raise InputError(
                        f"{key}.{symbol}.{label}: no such valence orbital; "
                        f"name only {', '.join(shells)}"
                    )
