"""Bounds on the input, above real use. They stop a typing error before it takes much memory."""

MAX_ATOMS = 20_000
MAX_MESH = 1000  # elements along one axis
MAX_ELEMENTS = 4_000_000
MAX_ORDER = 12
MAX_POISSON_ORDER = 40
MAX_KPOINTS = 1_000_000  # before any reduction by symmetry
MAX_BANDS = 100_000
MAX_TEMPERATURE = 10.0  # Ha, or 272 eV
MAX_HUBBARD = 1.0  # Ha: a larger U is a number in eV without its unit
MAX_RADIUS = 100.0  # bohr, of an enrichment function

MIN_DISTANCE = 0.1  # bohr: closer atoms are one atom given twice
MIN_VACUUM = 5.0  # bohr: the reference densities must lie inside an open box
MIN_CELL_LENGTH = 0.5  # bohr, of the vectors of the reduced cell
MAX_CELL_LENGTH = 2000.0
MAX_COORDINATE = 1e6  # rounding would cost a larger one its tenth decimal
