"""Write a density or a potential as a cube file: mpirun -n N python drivers/cube.py STATE
[OPTIONS]."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from pufe_mpi.cli.main import main

sys.exit(main(["cube", *sys.argv[1:]]))
