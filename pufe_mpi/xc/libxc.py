"""Libxc's local, gradient-corrected and meta-GGA functionals, through ctypes."""

import ctypes
import sys
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cache

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.errors import InputError
from pufe_mpi.xc.names import SHORT_NAMES

_SONAMES = ("libxc.so.15", "libxc.so.12", "libxc.so.9", "libxc.so", "libxc.dylib")
_SIGNATURES = {
    "xc_version_string": (c_char_p, []),
    "xc_functional_get_number": (c_int, [c_char_p]),
    "xc_functional_get_name": (c_char_p, [c_int]),
    "xc_func_alloc": (c_void_p, []),
    "xc_func_init": (c_int, [c_void_p, c_int, c_int]),
    "xc_func_get_info": (c_void_p, [c_void_p]),
    "xc_func_set_ext_params_name": (None, [c_void_p, c_char_p, c_double]),
    "xc_func_info_get_family": (c_int, [c_void_p]),
    "xc_func_info_get_kind": (c_int, [c_void_p]),
    "xc_func_info_get_flags": (c_int, [c_void_p]),
    "xc_func_info_get_name": (c_char_p, [c_void_p]),
    "xc_func_info_get_n_ext_params": (c_int, [c_void_p]),
    "xc_func_info_get_ext_params_name": (c_char_p, [c_void_p, c_int]),
    "xc_lda_exc_vxc": (None, [c_void_p, c_size_t] + [c_void_p] * 3),
    "xc_gga_exc_vxc": (None, [c_void_p, c_size_t] + [c_void_p] * 5),
    "xc_mgga_exc_vxc": (None, [c_void_p, c_size_t] + [c_void_p] * 9),
}
# Constants of xc.h
_FAMILY_LDA = 1
_FAMILY_META = 4
# the fourth is kinetic
_KINDS = {0: ("exchange",), 1: ("correlation",), 2: ("exchange", "correlation")}
_HAS_ENERGY = 1
_HAS_POTENTIAL = 2
_IS_3D = 128
_IS_VV10 = 1024
_IS_UNFINISHED = 16384
_NEEDS_LAPLACIAN = 32768

_LEAST_GRADIENT = 1e-12  # of σ / n^(8/3); at zero several functionals are 0/0
# between ∇n↑ and ∇n↓; else |∇n|² may round to below zero in an antiferromagnet
_MOST_COSINE = 1 - 1e-13
_THIN = 1e-8  # electrons / bohr³; a thinner point at which a functional overflows counts as vacuum
CURE = (
    f"use one of lda, {', '.join(SHORT_NAMES)}, "
    'or Libxc names joined by "+", such as "gga_x_b86+gga_c_pbe"'
)


@cache
def _library() -> ctypes.CDLL | None:
    # A conda environment's own library comes first, and is on no search path.
    folders = (f"{sys.base_prefix}/lib/", "")
    for path in [folder + name for folder in folders for name in _SONAMES]:
        try:
            library = ctypes.CDLL(path)
            for name, (result, arguments) in _SIGNATURES.items():
                function = getattr(library, name)
                function.restype = result
                function.argtypes = arguments
        except (OSError, AttributeError):
            continue
        if int(library.xc_version_string().split(b".")[0]) >= 5:
            return library
    return None


def libxc_version() -> str | None:
    """The version of the Libxc in use, or None if there is none."""
    library = _library()
    return None if library is None else library.xc_version_string().decode()


class LibxcTerm:
    """One Libxc functional, with the call signature of `functional.Term`.

    A thermal one is at kT = `temperature`.
    """

    def __init__(self, name: str, temperature: float = 0.0) -> None:
        library = _library()
        if library is None:
            raise InputError(
                f'model.xc: "{name}" needs Libxc 5 or newer, which was not found; install it '
                '(docs/install.md) and put it on the library path, or use "lda" or "pbe"'
            )
        self._library = library
        self._handles = {spins: library.xc_func_alloc() for spins in (1, 2)}
        number = library.xc_functional_get_number(name.encode()) if name.isidentifier() else -1
        if number < 0 or any(
            library.xc_func_init(handle, number, spins) for spins, handle in self._handles.items()
        ):
            raise InputError(
                f'model.xc: "{name}" is not a functional of Libxc {libxc_version()}; {CURE}'
            )
        info = library.xc_func_get_info(self._handles[1])
        family = library.xc_func_info_get_family(info)
        flags = library.xc_func_info_get_flags(info)
        # with no "xc_" prefix, and no alias
        self.name: str = library.xc_functional_get_name(number).decode()
        self.description: str = library.xc_func_info_get_name(info).decode()
        self.provides = _KINDS.get(library.xc_func_info_get_kind(info), ())
        self.is_gga: bool = family != _FAMILY_LDA
        self.needs_tau: bool = family == _FAMILY_META
        self.is_unfinished = bool(flags & _IS_UNFINISHED)
        self._refuse_unsupported(name, flags)
        count = library.xc_func_info_get_n_ext_params(info)
        parameters = [library.xc_func_info_get_ext_params_name(info, i) for i in range(count)]
        self.is_thermal = b"T" in parameters
        if self.is_thermal:
            for handle in self._handles.values():
                library.xc_func_set_ext_params_name(handle, b"T", temperature)

    def _refuse_unsupported(self, name: str, flags: int) -> None:
        faults = {
            "is a hybrid functional": self.name.startswith("hyb_"),
            "is a kinetic-energy functional": not self.provides,
            "is not for three dimensions": not flags & _IS_3D,
            "correlates electrons with protons": "_epc" in self.name,
            "needs nonlocal VV10 correlation": flags & _IS_VV10,
            "lacks an energy or a potential": not (flags & _HAS_ENERGY and flags & _HAS_POTENTIAL),
            "needs the Laplacian of the density": flags & _NEEDS_LAPLACIAN,
        }
        for fault, applies in faults.items():
            if applies:
                raise InputError(f'model.xc: "{name}" {fault}, which is not supported; {CURE}')

    def __call__(
        self, density: Array, sigma: Array, tau: Array
    ) -> tuple[Array, Array, Array | float, Array | float]:
        evaluate = self._library.xc_lda_exc_vxc
        variables = [density]
        if self.is_gga:
            sigma = sigma.copy()
            sigma[::2] += _LEAST_GRADIENT * (density * np.cbrt(density)) ** 2
            sigma[1::2] *= _MOST_COSINE
            evaluate = self._library.xc_gga_exc_vxc
            variables = [density, sigma]
        if self.needs_tau:
            evaluate = self._library.xc_mgga_exc_vxc
            variables = [density, sigma, np.zeros_like(tau), tau]
        inputs = [np.ascontiguousarray(variable.T, dtype=float) for variable in variables]
        n = density.sum(axis=0)
        outputs = [np.zeros((len(n), 1)), *map(np.zeros_like, inputs)]
        addresses = [array.ctypes.data for array in inputs + outputs]
        evaluate(self._handles[len(density)], len(n), *addresses)
        if not all(np.isfinite(array).all() for array in outputs):
            self._drop_overflow(n, outputs)
        per_electron, v, *rest = (array.T for array in outputs)
        by_sigma = rest[0] if self.is_gga else 0.0
        by_tau = rest[2] if self.needs_tau else 0.0  # after that by the Laplacian
        return per_electron[0] * n, v, by_sigma, by_tau

    def _drop_overflow(self, density: Array, outputs: list[Array]) -> None:
        failed = ~np.isfinite(np.hstack(outputs)).all(axis=1)
        if (densest := density[failed].max()) > _THIN:
            raise InputError(
                f'model.xc: "{self.name}" of Libxc {libxc_version()} has no finite value at a '
                f"point with {densest:.1e} electrons/bohr³; use another functional"
            )
        for array in outputs:
            array[failed] = 0.0
