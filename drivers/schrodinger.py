"""Solve one particle in a model potential: mpirun -n N python drivers/schrodinger.py INPUT
[OPTIONS]."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from pufe_mpi.cli.main import main

sys.exit(main(["schrodinger", *sys.argv[1:]]))
