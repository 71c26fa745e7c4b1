"""What an input of ABINIT says of the model.

Each variable is read, refused, known to be harmless, or named as unused.
"""

import re

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.reading.fortran import real, repeated, without_comments
from pufe_mpi.structures.contents import Contents
from pufe_mpi.units import ANGSTROM_PER_BOHR, GPA_PER_ATOMIC_UNIT
from pufe_mpi.xc.names import SHORT_NAMES, functional_of_abinit

_UNIT = re.compile(r"ang(str\w*)?|bohrs?|au|nm|ha(rtree)?s?|ry(dbergs?)?|m?ev|k(elvin)?|t(esla)?")
_BOHR_PER_UNIT = {"an": 1 / ANGSTROM_PER_BOHR, "nm": 10 / ANGSTROM_PER_BOHR}  # by two letters
_LENGTHS = ("acell", "xcart")  # ABINIT passes over a unit of length after the other variables
_DATASET = r"[\d:+*?]+"
_FIELD = "an electric field"
_FIELD_METHODS = (4, 6, 7, 14, 16, 17)  # of berryopt; its other values only find a polarisation
_FREE_MOMENT = -99.99  # spinmagntarget's default
_REFUSED = {  # unless they are zero
    **dict.fromkeys(("efield", "dfield", "red_efield", "red_efieldbar", "red_dfield"), _FIELD),
    **dict.fromkeys(("zeemanfield", "hspinfield", "bfield"), "a magnetic field"),
    **dict.fromkeys(("mixalch", "ntypalch"), "alchemical atoms"),
    **dict.fromkeys(("usefock", "useexexch"), "exact exchange"),
    "nobj": "the geometry builder",
    "supercell_latt": "a supercell",
    "random_atpos": "random positions",
    "nucdipmom": "nuclear dipoles",
    "vprtrb": "an external potential",
    "nzchempot": "an external potential on the atoms",
    "jellslab": "a slab of jellium",
    "magconon": "constrained moments",
    "constraint_kind": "constrained charges or moments",
    "qgbt": "a spin spiral",
    "nqfd": "a second Fermi level",
    "positron": "a positron",
    "usedmft": "DMFT",
    "tfkinfunc": "an orbital-free kinetic energy",
}
_REFUSED_SCALES = {  # unless they are one
    "spnorbscl": "a scaled spin-orbit coupling",
    "effmass": "another mass of the electron",
    "effmass_free": "another mass of the electron",
}
_STAND_INS = {
    "pseudos": "model.pseudopotentials",
    **dict.fromkeys(("ngkpt", "kptrlatt", "kptrlen", "kpt"), "kpoints"),
    **dict.fromkeys(("occopt", "tsmear", "tphysel"), "model.temperature"),
}
_HARMLESS = re.compile(
    # the basis, and the details of the k-points
    r"accuracy|ecut|ecutsm|pawecutdg|pawovlp|ngfft(dg)?|boxcutmin|dilatmx|mqgrid(dg)?|useylm"
    r"|usekden|intxc|nband|fband|nbdbuf|nkpt|kptopt|kptnrm|n?shiftk|wtk|istwfk"
    # convergence
    r"|tol\w+|nstep|nline|nnsclo|iscf|iprcel|die\w+|npulayit|wfoptalg|ortalg|densfor_pred|densty"
    r"|pawmixdg|pawoptmix|ntime|strfact|strprecon|optforces|optstress"
    # symmetry, which the atoms have or lack anyway
    r"|chk\w+|maxnsym|symrel|symafm|symmorphi|tnons|spgroup|spgaxor|spgorig|ptgroupma"
    # files, printing and the machine
    r"|(paw)?prt\w+|enunit|ratsph|[ni]atsph|pp_dirpath|\w+data_prefix|output_file|iomode|timopt"
    r"|(get|ird)(wfk|den)(_filepath)?|[nju]dtset|npsp|autoparal|paral_\w+|max_ncpus|bandpp"
    r"|np(band|fft|kpt|_spkpt|spinor)|fft\w+|mkmem|mem_test|expert_user|\w*gpu\w*"
    # results in an output
    r"|etotal|fcart|strten"
)


class Variables:
    """The words after each name of an input. `unread` are the names that nothing has asked for."""

    def __init__(self, text: str) -> None:
        self._words: dict[str, list[str]] = {}
        name = ""
        for word in re.findall(r'"[^"]*"|[^\s=]+', without_comments(text).lower()):
            if word[0].isalpha() and not _UNIT.fullmatch(word) and not word.startswith("sqrt("):
                name = word
                if name in self._words:
                    raise InputError(f"{name} is given twice; keep one")
                self._words[name] = []
            elif name:
                self._words[name] += repeated(word)
        self.unread = dict.fromkeys(re.sub(f"{_DATASET}$", "", name) for name in self._words)
        self.stray_units: dict[str, str] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._words

    def numbers(self, name: str, count: int, default: float | None = None) -> Array:
        """Lengths are in bohr."""
        self.unread.pop(name, None)
        if self.differs(name):
            raise InputError(
                f"{name} differs between the datasets; give it once, without a dataset's number"
            )
        if name not in self and default is not None:
            return np.full(count, default)
        words = self._words.get(name, [])
        scale = 1.0
        if words and _UNIT.fullmatch(words[-1]):
            *words, unit = words
            if name in _LENGTHS:
                scale = _BOHR_PER_UNIT.get(unit[:2], 1.0)
            elif unit[:2] not in (("an",) if name == "xangst" else ("bo", "au")):
                self.stray_units[name] = unit
        if words and words[-1].startswith("*"):  # *1 is as many ones as are needed
            words = words[:-1] + [words[-1][1:]] * (count - len(words) + 1)
        if len(words) != count:
            raise InputError(
                f"{name} has {len(words)} values and needs {count}; correct it, or natom and ntypat"
            )
        return np.array([real(word, f"a value of {name}") for word in words]) * scale

    def number(self, name: str, default: float = 0.0) -> float:
        return float(self.numbers(name, 1, default)[0])

    def all(self, name: str) -> Array:
        """As many numbers as there are."""
        count = sum(not _UNIT.fullmatch(word) for word in self._words.get(name, []))
        return self.numbers(name, count, 0)

    def in_any_dataset(self, name: str) -> set[float]:
        """The values, without their units, of a variable in which the datasets may differ."""
        self.unread.pop(name, None)
        return {
            real(word.lstrip("*"), f"a value of {name}")
            for variant in (name, *self._of_datasets(name))
            for word in self._words.get(variant, [])
            if not _UNIT.fullmatch(word)
        }

    def differs(self, name: str) -> bool:
        return bool(self._of_datasets(name))

    def _of_datasets(self, name: str) -> list[str]:
        if self._words.get("ndtset", ["0"]) == ["0"]:
            return []
        return [other for other in self._words if re.fullmatch(name + _DATASET, other)]


def refuse_unsupported(variables: Variables) -> None:
    for name in ("include", "xyzfile", "structure"):
        if name in variables.unread:
            raise InputError(
                f"{name} takes a part from another file, which is not read; put that part here"
            )
    asked = {"berryopt": _FIELD} if variables.in_any_dataset("berryopt") & {*_FIELD_METHODS} else {}
    for neutral, meanings in ((0, _REFUSED), (1, _REFUSED_SCALES)):
        for name, meaning in meanings.items():
            if variables.in_any_dataset(name) - {neutral}:
                asked[name] = meaning
    for name, meaning in asked.items():
        raise InputError(f"{name} asks for {meaning}, which is not supported; remove it")


def read_model(contents: Contents, variables: Variables, kinds: Array) -> None:
    """`kinds` are the atoms' types, from 0. This comes last, for it names what is left unread."""
    for name in ("cellcharge", "charge"):
        if len(variables.all(name)):
            contents.set_charge(variables.number(name), name)
    if len(variables.all("occ")):
        contents.cannot("occ, a list of fixed occupations,", "model.smearing")
    if variables.number("usepawu"):
        contents.cannot("usepawu", "model.hubbard")
    if variables.number("icoulomb"):
        contents.structure["pbc"] = [False] * 3
    if variables.number("icutcoul", 3) != 3:
        contents.unused["icutcoul"] = "model.coulomb"
    if 1 in variables.in_any_dataset("nsym"):
        contents.unused["nsym 1"] = "kpoints.symmetry"
    _read_spin(contents, variables, kinds)
    _read_functional(contents, variables)
    _read_cell_target(contents, variables)
    for name, unit in variables.stray_units.items():
        contents.unused[f"the unit {unit!r} after {name} (which ABINIT passes over too)"] = ""
    for name in variables.unread:
        if not _HARMLESS.fullmatch(name):
            contents.unused[name] = _STAND_INS.get(name, "")


def _read_spin(contents: Contents, variables: Variables, kinds: Array) -> None:
    moments = variables.numbers("spinat", 3 * len(kinds), 0).reshape(-1, 3)
    spins = variables.number("nsppol", 1)
    components = variables.number("nspden", spins)
    total = variables.number("spinmagntarget", _FREE_MOMENT)
    contents.noncollinear = components == 4
    if components > 1:
        contents.set_moments(moments if components == 4 else moments[:, 2])
    elif moments.any():
        contents.unused["spinat, which needs nsppol 2 or an nspden above 1"] = "structure.magmoms"
    if spins == 2 and total != _FREE_MOMENT:
        contents.model["magnetization"] = total
    elif spins == 2 and "magmoms" not in contents.structure:
        contents.unused["nsppol 2, which needs moments in spinat"] = "structure.magmoms"

    spinors = variables.number("nspinor", 2 if variables.number("pawspnorb") else 1)
    if spinors != 2 or not variables.number("pawspnorb", 1):
        return
    coupled = variables.numbers("so_psp", int(variables.number("ntypat", 1)), 1)[kinds] != 0
    if coupled.all():
        contents.model["spin_orbit"] = True
    elif coupled.any():
        contents.cannot(
            "so_psp, with spin-orbit coupling on only some species,", "model.spin_orbit"
        )


def _read_functional(contents: Contents, variables: Variables) -> None:
    dispersion = variables.number("vdw_xc")
    if dispersion == 7:
        contents.model["dispersion"] = "d3-bj"
    elif dispersion:
        contents.cannot(f"vdw_xc = {dispersion:g}", "model.dispersion")
    ixc = int(variables.number("ixc"))
    functional = functional_of_abinit(ixc)
    if "ixc" not in variables:
        contents.unused["the potentials' functional"] = "model.xc"
    elif ixc == 2 or functional in SHORT_NAMES:  # 2 is Perdew and Zunger's
        contents.model["xc"] = functional
    elif functional == "lda":
        contents.unused[f"ixc = {ixc}"] = "model.xc"
    else:
        contents.cannot(f"ixc = {ixc}", "model.xc")


def _read_cell_target(contents: Contents, variables: Variables) -> None:
    modes = variables.in_any_dataset("optcell") - {0}
    if modes:
        contents.aim_cell(asked_by="optcell")
    if modes - {2}:  # 2 frees the whole cell
        contents.leave_cell_free(f"optcell {max(modes - {2}):g}")
    if not variables.in_any_dataset("strtarget") - {0}:
        return
    if not variables.differs("strtarget"):
        stress = variables.numbers("strtarget", 6)
        if np.allclose(stress, stress[0] * np.array([1, 1, 1, 0, 0, 0]), rtol=1e-6, atol=0):
            contents.aim_cell(pressure=-stress[0] * GPA_PER_ATOMIC_UNIT, pressure_from="strtarget")
            return
    contents.leave_cell_free("strtarget, which is not one pressure")
