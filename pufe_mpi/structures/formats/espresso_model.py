"""What an input of pw.x says of the model.

Each variable is read, refused, known to be harmless, or named as unused.
"""

import re

from pufe_mpi.errors import InputError
from pufe_mpi.reading.elements import SYMBOLS
from pufe_mpi.reading.fortran import real
from pufe_mpi.structures.contents import Contents
from pufe_mpi.units import EV_PER_HARTREE
from pufe_mpi.xc.names import SHORT_NAMES, functional_of_label

Card = tuple[str, list[list[str]]]  # the option, and the words of each row

_HARMLESS = re.compile(
    # the basis, and symmetry that only saves time
    r"ecut\w+|nr\d[sb]?|nbnd|nosym_evc|noinv|no_t_rev|force_symmorphic|use_all_frac|tqr|real_space"
    r"|cell_factor"
    # convergence
    r"|\w*conv_thr\w*|adaptive_thr|\w+_maxstep|nstep|scf_must_converge|mixing_\w+|diago\w+"
    r"|starting(pot|wfc|_charge|_spin_angle)|\w+_extrapolation|(ion|cell)_dynamics|upscale"
    r"|bfgs_ndim|trust_radius_\w+|w_[12]|fire_\w+|wmass|ion_positions|refold_pos"
    # files and printing
    r"|title|verbosity|iprint|report|tstress|tprnfor|prefix|(out|wfc|pseudo_|lkpoint_)dir"
    r"|wf_collect|disk_io|max_seconds"
)
_STAND_INS = dict.fromkeys(("occupations", "smearing", "degauss"), "model.temperature")
_KBAR_PER_GPA = 10
_REFUSED_FLAGS = {
    "lelfield": "an electric field",
    **dict.fromkeys(("gate", "monopole"), "a charged gate"),
    "twochem": "a second Fermi level",
    **dict.fromkeys(("lfcp", "lfcpopt", "lfcpdyn", "lgcscf"), "a fixed potential"),
    "trism": "a solvent",
    "dmft": "DMFT",
    "sic_energy": "a self-interaction correction",
    "one_atom_occupations": "fixed occupations",
}
_REFUSED_NUMBERS = {  # unless they are zero
    **dict.fromkeys(("b_field(1)", "b_field(2)", "b_field(3)"), "a magnetic field"),
    **dict.fromkeys(("sci_vb", "sci_cb"), "a scissor operator"),
    "sic_gamma": "a self-interaction correction",
    "nextffield": "an external force field",
}
_MOLECULE = ("makov-payne", "m-p", "mp", "martyna-tuckerman", "m-t", "mt")

# The atomic numbers on whose shell the releases before 7.1 put U, as far as there is no doubt.
_SHELLS = {
    "2p": (6, 8),
    "3d": (21, 30),
    "4d": (39, 48),
    "4f": (58, 71),
    "5d": (72, 80),
    "5f": (90, 103),
}


class Variables:
    """The values of the namelists. `unread` are those that nothing has asked for."""

    def __init__(self, namelists: dict[str, dict[str, str]]) -> None:
        self._values = {key: value for keys in namelists.values() for key, value in keys.items()}
        self.unread = dict(self._values)

    def word(self, name: str, default: str = "") -> str:
        self.unread.pop(name, None)
        return self._values.get(name, default)

    def number(self, name: str, default: float = 0.0) -> float:
        return real(self.word(name, str(default)), name)

    def entry(self, name: str, index: int) -> float:
        return self.number(f"{name}({index})", self.number(name) if index == 1 else 0.0)

    def flag(self, name: str, default: bool = False) -> bool:
        letter = (word := self.word(name, str(default).lower())).lstrip(".")[:1]
        if letter not in ("t", "f"):
            raise InputError(f"{name} is {word[:80]!r}; give .true. or .false.")
        return letter == "t"


def read_model(
    contents: Contents, variables: Variables, cards: dict[str, Card], elements: dict[str, str]
) -> None:
    """`elements` are those of the species, by label in lower case."""
    for is_set, meanings in (
        (variables.flag, _REFUSED_FLAGS),
        (variables.number, _REFUSED_NUMBERS),
    ):
        for name, meaning in meanings.items():
            if is_set(name):
                raise InputError(f"{name} asks for {meaning}, which is not supported; remove it")
    for card in ("occupations", "solvents", "total_charge"):
        if card in cards:
            raise InputError(f"the card {card.upper()} is not supported; remove it")
    if (constraint := variables.word("constrained_magnetization", "none")) != "none":
        contents.cannot(f"constrained_magnetization = '{constraint}'", "structure.magmoms")
    _read_cell_target(contents, variables)
    contents.set_charge(variables.number("tot_charge"), "tot_charge")
    if variables.flag("lspinorb"):
        contents.model["spin_orbit"] = True
    _read_functional(contents, variables)
    _read_boundaries(contents, variables)
    _read_hubbard(contents, variables, cards.get("hubbard"), elements)

    if "xc" not in contents.model:
        contents.unused["the potentials' functional"] = "model.xc"
    contents.unused["the potentials"] = "model.pseudopotentials"
    if "k_points" in cards:
        contents.unused["K_POINTS"] = "kpoints"
    if "atomic_velocities" in cards:
        contents.unused["ATOMIC_VELOCITIES"] = ""
    if variables.flag("nosym"):
        contents.unused["nosym"] = "kpoints.symmetry"
    if variables.word("restart_mode") == "restart":
        contents.unused["restart_mode (which may take the atoms from pw.x's saved run)"] = ""
    for name in (key.partition("(")[0] for key in variables.unread):
        if not _HARMLESS.fullmatch(name):
            contents.unused[name] = _STAND_INS.get(name, "")


def _read_cell_target(contents: Contents, variables: Variables) -> None:
    if variables.word("calculation") == "vc-relax":
        contents.aim_cell(asked_by="calculation = 'vc-relax'")
    if pressure := variables.number("press"):
        contents.aim_cell(pressure=pressure / _KBAR_PER_GPA, pressure_from="press")
    if (freedom := variables.word("cell_dofree", "all")) != "all":
        contents.leave_cell_free(f"cell_dofree = '{freedom}'")


def _read_functional(contents: Contents, variables: Variables) -> None:
    if label := variables.word("input_dft"):
        name = functional_of_label(label)
        if name in SHORT_NAMES or (name == "lda" and re.search("lda|pz", label)):
            contents.model["xc"] = name
        else:
            contents.cannot(f"input_dft = '{label}'", "model.xc")
    method = variables.word("vdw_corr", "none")
    for name in ("london", "xdm", "ts_vdw", "mbd_vdw"):
        if variables.flag(name):
            method = name
    if method in ("dft-d3", "grimme-d3") and variables.number("dftd3_version", 3) == 4:
        contents.model["dispersion"] = "d3-bj"
        if variables.flag("dftd3_threebody", True):
            contents.unused["the three-body terms of D3"] = "model.dispersion"
    elif method != "none":
        damping = " without dftd3_version = 4" if method.endswith("d3") else ""
        contents.cannot(f"the dispersion correction '{method}'{damping}", "model.dispersion")


def _read_boundaries(contents: Contents, variables: Variables) -> None:
    method = variables.word("assume_isolated", "none")
    screen = variables.word("esm_bc", "pbc") if method == "esm" else ""
    if method in _MOLECULE:
        contents.structure["pbc"] = [False] * 3
    elif method == "2d" or screen == "bc1":
        contents.structure["pbc"] = [True, True, False]
    elif method != "none" and screen != "pbc":
        contents.cannot(f"assume_isolated = '{method}' {screen}".rstrip(), "model.coulomb")
    if variables.flag("tefield"):
        if variables.number("eamp", 0.001):
            raise InputError(
                "tefield with an eamp other than 0 is an electric field, which is not supported; "
                "remove it"
            )
        if variables.flag("dipfield"):
            contents.structure["pbc"] = [axis != variables.number("edir", 3) for axis in (1, 2, 3)]
            for name in ("emaxpos", "eopreg"):  # the vacuum is found without them
                variables.unread.pop(name, None)


def _read_hubbard(
    contents: Contents, variables: Variables, card: Card | None, elements: dict[str, str]
) -> None:
    """The card of release 7.1 and later, or the variables of those before it. Both are in eV."""
    shells: dict[str, dict[str, float]] = {label: {} for label in elements}
    if card:
        projectors, rows = card
        for row in rows:
            label, _, shell = "".join(row[1:2]).lower().partition("-")
            if (
                row[0].upper() == "U"
                and len(row) == 3
                and label in shells
                and re.fullmatch(r"\d[spdf]", shell)
            ):
                shells[label][shell] = real(row[2], f"U of {row[1]}")
            else:
                contents.cannot(f"{' '.join(row)[:80]!r} in HUBBARD", "model.hubbard")
    elif variables.flag("lda_plus_u"):
        projectors = variables.word("u_projection_type", "atomic")
        for kind, (label, element) in enumerate(elements.items(), 1):
            if u := variables.entry("hubbard_u", kind):
                if not (usual := _usual_shell(element)):
                    contents.cannot(
                        f"Hubbard_U on {element} without the name of its shell", "model.hubbard"
                    )
                shells[label][usual] = u
        others = [
            name for name in variables.unread if re.match("hubbard_[jvab]|lda_plus_u_kind", name)
        ]
        for name in filter(variables.number, others):
            contents.cannot(name, "model.hubbard")
    else:
        return
    hubbard: dict[str, float] = {}
    for label, element in elements.items():
        if any(shells[other] != shells[label] for other in elements if elements[other] == element):
            contents.cannot(f"a U that differs between the species of {element}", "model.hubbard")
        hubbard |= {f"{element}-{shell}": u / EV_PER_HARTREE for shell, u in shells[label].items()}
    if projectors in ("atomic", "ortho-atomic"):
        contents.model["hubbard_projectors"] = projectors
    else:
        contents.cannot(f"U with the projectors '{projectors}'", "model.hubbard_projectors")
    if "model.hubbard" not in contents.obstacles:
        contents.model["hubbard"] = hubbard


def _usual_shell(element: str) -> str:
    return next(
        (shell for shell, (first, last) in _SHELLS.items() if element in SYMBOLS[first : last + 1]),
        "",
    )
