"""What a functional lacks of the method that it belongs to."""

import re
from collections.abc import Iterator

from pufe_mpi.xc.functional import get_functional
from pufe_mpi.xc.libxc import LibxcTerm, libxc_version

# Libxc has no flag for these. Each pattern is sought in "name: Libxc's description", in lower case.
_PARTS = {
    r"vdw|_x_(lv_rpw86|rpw86|b86_r|vcml):": (
        "is the semilocal part of a van der Waals functional, whose nonlocal correlation is missing"
    ),
    r"^(?!gga_x_wpbeh).*(short.range|screened)": (
        "is the short-range part only: the long-range part is missing"
    ),
    r"_c_pmgb06:": "is the long-range part only: the short-range part is missing",
    r"_c_(bmk|hyb_\w+|sogga11_x|\w+_sx|m05\w*|(pi_|rev)?m06(_hf|_2x\w*)?|m08\w+|(rev)?m11|mn15"
    r"|cf22d|dldf|zvpbeloc):": (
        "is the correlation of a hybrid functional, whose exact exchange is missing"
    ),
    r"_c_scan_e0:": "is one ingredient of SCAN's correlation: the dependence on τ is missing",
    r"_x_(rae|lambda_\w+_n):": (
        "depends on the number of electrons, which is missing: Libxc's default stands for it"
    ),
    r"_b97_3c:": (
        "is part of a composite method, whose basis set and short-range correction are missing"
    ),
}
_FITTED_WITH_DISPERSION = r".*(_d|_s12g|_dlb97|_b97_3c)"
# Those whose energy differs by over 1e-6 n^(4/3) between Libxc 5.2.3 and 7.1.2.
_REVISED = """lda_c_gk72 lda_c_karasiev lda_c_karasiev_mod lda_c_rpa gga_c_sg4 gga_c_wi
    gga_c_zvpbeloc gga_x_fd_lb94 gga_x_fd_revlb94 gga_x_hcth_a gga_x_lag gga_x_ssb_sw
    mgga_c_revscan mgga_c_rregtm mgga_xc_otpss_d"""
_REVISED_WITH_SPIN = ("lda_xc_ksdt", "lda_xc_corrksdt")


def cautions(
    name: str, dispersion: str | None = None, smearing: str = "fermi-dirac", spins: int = 1
) -> list[str]:
    """The warnings for a model with this functional, dispersion correction, smearing and spin."""
    functional = get_functional(name)
    terms = [term for term in functional.terms if isinstance(term, LibxcTerm)]
    found = [
        f"{term.name} {caution}"
        for term in terms
        for caution in _term_cautions(term, dispersion, spins)
    ]
    for piece in ("exchange", "correlation"):
        if terms and not any(piece in term.provides for term in terms):
            found.append(
                f'{piece} is missing; add a functional for it with "+", unless this is intended'
            )
    if functional.is_thermal and smearing not in ("fermi-dirac", "none"):
        found.append(
            f'it is taken at T = 0, for "{smearing}" smearing is no temperature; use "fermi-dirac"'
        )
    return [f'model.xc = "{name}": {caution}' for caution in found]


def _term_cautions(term: LibxcTerm, dispersion: str | None, spins: int) -> Iterator[str]:
    text = f"{term.name}: {term.description}".lower()
    for pattern, lack in _PARTS.items():
        if re.search(pattern, text):
            yield lack
    if not dispersion and re.fullmatch(_FITTED_WITH_DISPERSION, term.name):
        yield "was fitted with a dispersion correction, which is missing (model.dispersion)"
    is_revised = term.name in _REVISED.split() or (spins != 1 and term.name in _REVISED_WITH_SPIN)
    version = str(libxc_version())
    if is_revised and int(version.split(".")[0]) < 7:
        yield f"has other values in Libxc 7 than in 5, and this is {version}; use Libxc 7"
    if term.is_unfinished:
        yield "is marked by Libxc as still in development"
