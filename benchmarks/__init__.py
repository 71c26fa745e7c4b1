"""Slow validation and timing, run as python -m benchmarks.NAME from the project's root."""

from pufe_mpi.startup import limit_threads

limit_threads()  # before NumPy loads
