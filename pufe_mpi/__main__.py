"""python -m pufe_mpi is the command pufe."""

import sys

from pufe_mpi.cli.main import main

sys.exit(main())
