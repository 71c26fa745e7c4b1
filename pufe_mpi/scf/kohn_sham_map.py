"""The Kohn-Sham map: from a state to its Hamiltonian, that to its bands, and those to a state."""

import numpy as np

from pufe_mpi.arrays import Array
from pufe_mpi.bands.solver import Bands, BandSolver
from pufe_mpi.kohn_sham.operators import Matrices
from pufe_mpi.kohn_sham.orbitals import Orbitals
from pufe_mpi.kohn_sham.state import State
from pufe_mpi.scf.convergence import Targets
from pufe_mpi.scf.functional import Hamiltonian, KohnSham
from pufe_mpi.scf.maps import Map, Output, Request
from pufe_mpi.scf.occupations import Filling, fill
from pufe_mpi.timing import Timer


class KohnShamMap(Map):
    """On the k-points of `solver`, which have these `weights`."""

    def __init__(
        self,
        functional: KohnSham,
        solver: BandSolver,
        weights: Array,
        targets: Targets,
        timer: Timer,
    ) -> None:
        self.functional = functional
        self.system = functional.system
        self.solver = solver
        self.weights = weights
        self.targets = targets
        self.timer = timer
        self.goal = targets.tolerance * self.system.atoms
        self._last_orbitals: Orbitals | None = None

    @property
    def solves_each_kpoint(self) -> bool:
        """Whether a step's cost grows with its k-points, as it does in the plain path."""
        return True

    def __call__(self, state: State, request: Request) -> Output:
        with self.timer("potential"):
            hamiltonian = self.functional.hamiltonian(state, self._last_orbitals)
        with self.timer("assembly"):
            matrices = self.functional.matrices(hamiltonian)
        with self.timer("eigensolver"):
            bands = self._enough_bands(matrices, request)
        del matrices
        output = self.output(hamiltonian, bands, request.tolerance)
        if self.functional.needs_orbitals:
            self._last_orbitals = output.orbitals
        return output

    def solve(self, matrices: Matrices, occupations: Array | None, tolerance: float) -> Bands:
        return self.solver.solve(matrices, occupations, tolerance, is_draft=tolerance > self.goal)

    def _enough_bands(self, matrices: Matrices, request: Request) -> Bands:
        """Bands are added until the highest is empty."""
        filling = request.filling
        while True:
            occupations = None if filling is None else filling.occupations
            bands = self.solve(matrices, occupations, request.tolerance)
            if self.targets.empty is None or self.solver.bands >= self.solver.most_bands:
                return bands
            filling = fill(bands.levels, self.weights, self.system.model)
            if filling.top_occupation < self.targets.empty:
                return bands
            self.solver.add_bands()

    def output(self, hamiltonian: Hamiltonian, bands: Bands, tolerance: float) -> Output:
        """What the `bands` of `hamiltonian` give."""
        model = self.system.model
        with self.timer("density"):
            filling = fill(bands.levels, self.weights, model)
            orbitals = bands.kind(
                self.solver.basis,
                self.solver.kpoints,
                bands.vectors,
                bands.levels,
                self.orbital_weights(filling),
                model.spin_components,
                model.spinor_size,
            )
            state = self.functional.measure(orbitals)
        band_energy = float(np.sum(filling.occupations * self.weights[:, None] * bands.levels))
        free_energy = band_energy + filling.entropy_term + hamiltonian.offset
        return Output(
            state, free_energy, hamiltonian, bands, filling, self.weights, orbitals, tolerance
        )

    def orbital_weights(self, filling: Filling) -> Array:
        """(spins, k, bands): how much each orbital counts in the state."""
        return filling.occupations * self.weights[:, None]
