"""What the energy's terms are written in: the system, the state's parts, operators, orbitals."""
