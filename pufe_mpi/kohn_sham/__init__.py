"""What the terms of the energy are written in: the system, the state's parts, operators and
orbitals."""
