"""The bands of all spins and k-points, in one Hamiltonian."""
