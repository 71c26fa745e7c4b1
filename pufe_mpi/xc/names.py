"""One name for each functional, however an input or a potential file spells it."""

import re

from pufe_mpi.errors import InputError

# name: ABINIT's ixc, the Libxc numbers, the Libxc names, and spellings in UPF and CP2K files
_KNOWN = {
    "pbe": (11, {101, 130}, "gga_x_pbe+gga_c_pbe", ("pbx pbc", "pbe pbe")),
    "pbesol": (None, {116, 133}, "gga_x_pbe_sol+gga_c_pbe_sol", ("psx psc",)),
    "revpbe": (14, {102, 130}, "gga_x_pbe_r+gga_c_pbe", ("revx pbc", "rpb pbc")),
    "rpbe": (15, {117, 130}, "gga_x_rpbe+gga_c_pbe", ("hhnx pbc",)),
    "wc": (23, {118, 130}, "gga_x_wc+gga_c_pbe", ("wcx pbc",)),
    "pw91": (None, {109, 134}, "gga_x_pw91+gga_c_pw91", ("ggx ggc",)),
    "blyp": (18, {106, 131}, "gga_x_b88+gga_c_lyp", ("lyp b88 blyp", "b88 blyp")),
    "bp": (19, {106, 132}, "gga_x_b88+gga_c_p86", ("b88 p86", "bp86")),
    "olyp": (25, {110, 131}, "gga_x_optx+gga_c_lyp", ("nox lyp optx blyp",)),
    "am05": (None, {120, 135}, "gga_x_am05+gga_c_am05", ()),
    "b97-d": (None, {170}, "gga_xc_b97_d", ("b97 d", "b97d")),
    "r2scan": (None, {497, 498}, "mgga_x_r2scan+mgga_c_r2scan", ()),
    "rscan": (None, {493, 494}, "mgga_x_rscan+mgga_c_rscan", ()),
    "scan": (None, {263, 267}, "mgga_x_scan+mgga_c_scan", ()),
    "tpss": (None, {202, 231}, "mgga_x_tpss+mgga_c_tpss", ("tpss tpss", "tpss tpss tpss")),
    "revtpss": (None, {212, 241}, "mgga_x_revtpss+mgga_c_revtpss", ()),
    "m06-l": (None, {203, 233}, "mgga_x_m06_l+mgga_c_m06_l", ("m06 l", "m06l")),
}
SHORT_NAMES = {name: known[2] for name, known in _KNOWN.items()}
_SPELLINGS = {name.replace("-", ""): name for name in _KNOWN} | {"bp86": "bp"}
_LDA_WORDS = {"lda", "pade", "sla", "pz", "pw", "vwn", "hl", "gl", "wig", "nogx", "nogc"}
_LAST_LIBXC_LDA = 31  # Libxc's classic LDAs are numbered from 1 to here
# The usual names of hybrid functionals, without hyphens and underscores, and Libxc's prefix.
_HYBRID = re.compile(
    r"(xc)?hyb(lda|gga|mgga)\w+|hf|hartreefock|exx|hse(03|06|12s?|sol|h1pbe)?|pbe(sol)?0(13)?"
    r"|pbeh|pbe1pbe|pbe50|revpbe0|gau(pbe|p)|(cam)?b3lyp\w*|[box][13]lyp|b3pw91|b3p86|bh(and)?h(lyp)?"
    r"|b2plyp|b97[123]|(lc|lrc)w?(pbeh?|blyp)|[wω]b97(x\w*|m\w*)?|(rev)?tpss[h0]|r2scan(h|0|50)"
    r"|scan0|pw6b95|m05(2x)?|m06(2x|hf)?|m08(hx|so)|m11|mn15"
)


def refuse_hybrid(xc: str) -> None:
    for part in xc.lower().split("+"):
        if _HYBRID.fullmatch(re.sub(r"[-_\s]", "", part)):
            raise InputError(
                f'"{part.strip()}" needs exact exchange, and hybrid functionals are not yet '
                'available; use a semilocal one, such as "pbe" or "r2scan"'
            )


def short_name(word: str) -> str | None:
    """The key of SHORT_NAMES that a lower-case word spells, with or without - and _."""
    return _SPELLINGS.get(re.sub("[-_]", "", word))


def functional_of_input(xc: str) -> str:
    """The short name of a `Functional.name`, if it has one; "lda" for every local functional."""
    parts = set(xc.split("+"))
    if all(part.startswith("lda") for part in parts):
        return "lda"
    return next((name for name, known in _KNOWN.items() if parts == set(known[2].split("+"))), xc)


def functional_of_abinit(ixc: int) -> str | None:
    """The name of ABINIT's pspxc; a negative one is two Libxc numbers of three digits each."""
    if ixc == 0:
        return None
    if ixc < 0:
        return _of_libxc(set(divmod(-ixc, 1000)) - {0}) or f"pspxc {ixc}"
    if ixc <= 10:
        return "lda"
    return next((name for name, known in _KNOWN.items() if ixc == known[0]), f"pspxc {ixc}")


def _of_libxc(numbers: set[int]) -> str | None:
    if max(numbers) <= _LAST_LIBXC_LDA:
        return "lda"
    return next((name for name, known in _KNOWN.items() if numbers == known[1]), None)


def functional_of_label(label: str) -> str | None:
    """The name of a label such as "PADE", "SLA PW PBX PBC" or "XC-000I-000I-116L-133L"."""
    words = re.findall(r"[a-z0-9]+", label.lower())
    if not words:
        return None
    if numbers := {int(word[:3]) for word in words if re.fullmatch(r"\d{3}l", word)} - {0}:
        return _of_libxc(numbers) or label.strip()
    gradient = " ".join(word for word in words if word not in _LDA_WORDS)
    if not gradient:
        return "lda"
    return next((name for name, known in _KNOWN.items() if gradient in known[3]), gradient)
