"""The compiled kernels, which setup.cfg cannot declare. They are plain C, loaded with ctypes."""

from glob import glob

from setuptools import Extension, setup

KERNELS = Extension(
    "pufe_mpi.kernels._compiled",
    sources=sorted(glob("pufe_mpi/kernels/*.c")),
    depends=sorted(glob("pufe_mpi/kernels/*.h")),
    extra_compile_args=["-O3", "-fno-math-errno", "-fopenmp-simd", "-g0"],
    libraries=["m"],
)

setup(ext_modules=[KERNELS])
