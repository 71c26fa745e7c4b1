"""Sets of crystals with PseudoDojo's potentials, judged against Quantum ESPRESSO."""
