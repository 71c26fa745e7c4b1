"""Every fitted number in the choice of a basis.

The *aim* is the error sought, in Ha/atom. The *gain* is the energy that a radial function must win
to be taken. Lengths are in bohr.

`python -m benchmarks.fit_basis` refits the first three from measured errors. The others trade time
against error, and were set by timing the crystals of benchmarks/fitting; the error estimate makes
up for any that is too bold.
"""

# The polynomials must hold waves up to WAVENUMBER (bonding USUAL_AIM / aim)^WAVENUMBER_POWER.
WAVENUMBER = 1.35  # 1/bohr
WAVENUMBER_POWER = 0.11
# The bonding is the atoms' mean of (outer electrons / FULL_SHELL)^BONDING_POWER: sodium's error
# is a tenth of silicon's.
BONDING_POWER = 1.3

FULL_SHELL = 4  # outer electrons
USUAL_AIM = 1e-3
# The rules for a loose aim fade into those for a tight one.
LOOSE_AIM = 1e-3
TIGHT_AIM = 5e-5
WAVENUMBER_FACTORS = {"tied": 1.0, "local": 1.15, "lattice-sum": 1.15, "none": 4.0}  # by enrichment

# Heat adds (HEAT + HEAT_GROWTH kT) kT ln((HEAT_ERROR + kT³) / aim) to the wavenumber's square.
HEAT = 1.2
HEAT_GROWTH = 0.5
HEAT_ERROR = 0.02
LOOSEST_HOT_AIM = 1e-2

ORDERS = range(4, 9)
# A lattice sum takes its Bloch phase from the hats alone, so it needs small elements.
LATTICE_SUM_ORDER = 3
# An element holds a wave whose phase across it is PHASE_PER_ORDER (order - PHASE_OFFSET).
PHASE_PER_ORDER = 0.9
PHASE_OFFSET = 0.45
SPARE_ELEMENT = 0.1  # of an element: a cell may be longer by this than its mesh should allow
SPARE_LENGTH = 0.025  # of a large cell's length, likewise
COARSENESS = 1.12  # likewise for an element, in a mesh that the user gave

# The cost of a basis is its functions times what each costs.
OVERHEAD_ELEMENTS = 2  # any mesh costs as much as so many elements more
COST_PER_ORDER = 1.07  # a factor on each function's cost
COST_RELIEF_BY_HEAT = 10  # 1/Ha: that cost is taken to the power 1 / (1 + this kT)
LARGE_CELL_ELEMENT_COST = 10  # as many functions more for each element of a large cell
LARGE_CELL_ATOM_COST = 100  # and for each of its atoms

# Small cells are sized as if their volume's cube root were the nearest power of the ratio.
SIZE_RATIO = 1.16
LARGEST_ROUNDED_SIZE = 8.6
SPACING_STEPS = 8  # to a factor of e, in the element size that radial functions are fitted for

# The gain is GAIN_SHARE aim (aim / USUAL_AIM)^GAIN_AIM_POWER / bonding^GAIN_BONDING_POWER.
GAIN_SHARE = 0.02
GAIN_AIM_POWER = 0.3
GAIN_BONDING_POWER = 0.9
# Close neighbours polarise an atom. The polarisation is the atoms' mean of Σ distance⁻⁶ over its
# usual value, and it divides the gain.
USUAL_NEIGHBOUR_SUM = 1.6e-3
MOST_POLARISATION = 32.0
POLARISATION_POWER = 0.5  # to this power it multiplies the bonding in the wavenumber
SURFACE_POLARISATION = 2.0  # the least that divides the gain if there is vacuum
# Exchange deforms open shells, so moments divide the gain too, at aims under MAGNETIC_AIM.
MAGNETIC_DIVISOR = 2.0
MAGNETIC_AIM = 3e-4
# Short bonds turn a basis error into larger forces. At a loose aim the wavenumber grows by
# (polarisation / SHORT_BOND_POLARISATION)^SHORT_BOND_POWER, if that is over 1.
SHORT_BOND_POLARISATION = 4.0
SHORT_BOND_POWER = 0.17

# With more atoms than this, few k-points share the integrals, which cost the square of the
# enrichments at a point. The polynomials then take on more.
LARGE_CELL = 20
LARGE_CELL_WAVENUMBER = 1.2  # a factor, at a tight aim
# A factor on the gain at any aim, which is divided by a power of the polarisation. Three times
# that gain would still hold silicon's energy, but put its force constants off by 3 %.
LARGE_CELL_GAIN = 3.0
LARGE_CELL_POLARISATION_POWER = 0.08
# A second basis costs such a cell dearly, so open d and f shells multiply its bonding.
OPEN_SHELL_BONDING = 2.0  # the full factor
OPEN_SHELL_SHARE = 0.3  # of the atoms, at which it is reached

EDGE_PHASE = 7.0  # the width of a function's fading edge, as a phase of the elements' last wave
NARROWEST_EDGE = 2.0
WIDEST_EDGE = 7.0
# Its radius is up to 1 + EDGES_A_DIGIT log10(ONE_EDGE_GAIN / gain) such edges.
EDGES_A_DIGIT = 0.4
ONE_EDGE_GAIN = 3e-5
MOST_EDGES = 2.5
LONGEST_RADIUS = 9.0
# The paper's r_e is a length plus some elements: past those in which the orbitals vary fast.
SUPPORT_LENGTH = 1.4
SUPPORT_ELEMENTS = 1.1

QUADRATURE_SHARE = 0.009  # of the aim: the quadrature's tolerance
TIGHTEST_QUADRATURE = 1e-7
LOOSEST_QUADRATURE = 1e-5
# Forces feel the quadrature more than the energy does, so the tolerance stays on a plateau until a
# smaller share of the aim is more.
QUADRATURE_PLATEAU = 1e-6
LEAST_QUADRATURE_SHARE = 1e-3
# From caesium on, semicore shells are sharper than the quadrature's trial functions. Its tolerance
# is then at most HEAVY_QUADRATURE aim^HEAVY_QUADRATURE_POWER.
FIRST_HEAVY = 55
HEAVY_QUADRATURE = 0.3
HEAVY_QUADRATURE_POWER = 1.5

POISSON_ORDERS_A_BOHR = 3.2  # of an element's length, at USUAL_AIM
POISSON_ORDERS_A_DIGIT = 0.6  # so many more a bohr, for each digit that the aim is tighter
POISSON_EXTRA_ORDERS = 2
