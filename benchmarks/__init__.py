"""Slow validation and timing, run as python -m benchmarks.NAME from the project's root."""

from pathlib import Path

from pufe_mpi.startup import limit_threads

limit_threads()  # before NumPy loads

ROOT = Path(__file__).resolve().parents[1]
