"""How far results lie from those of planewave codes: the tables and figures of validation.md."""

from pufe_mpi.startup import shorten_mpi_start

shorten_mpi_start()  # before MPI loads
