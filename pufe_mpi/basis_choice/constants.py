"""Every fitted number in the choice of a basis. `aim` is the error sought, in Ha/atom; lengths are
in bohr.

`python -m benchmarks.fit_basis` refits the first group from measured errors. The others trade time
against error, and were set by timing the survey's crystals; the error estimate makes up for any
that is too bold.
"""

# The polynomials must hold waves up to WAVENUMBER (1e-3 bonding / aim)^WAVENUMBER_POWER, in 1/bohr.
WAVENUMBER, WAVENUMBER_POWER = 1.35, 0.11
# bonding is the atoms' mean of (outer electrons / 4)^BONDING_POWER: sodium's error is a tenth of
# silicon's.
BONDING_POWER = 1.3

FULL_SHELL = 4  # outer electrons
WAVENUMBER_FACTORS = {"tied": 1.0, "local": 1.15, "lattice-sum": 1.15, "none": 4.0}  # by enrichment
# Heat adds (a + b kT) kT ln((c + kT³) / aim) to the wavenumber's square.
HEAT = (1.2, 0.5, 0.02)
LOOSEST_HOT_AIM = 1e-2

ORDERS = range(4, 9)
# an element holds a wave whose phase across it is a (order - b)
PHASE_PER_ORDER, PHASE_OFFSET = 0.9, 0.45
SPARE_ELEMENT = 0.1  # of an element: a cell may be longer by this than its mesh should allow
SPARE_LENGTH = 0.025  # of a large cell's length, likewise
COARSENESS = 1.12  # likewise for an element, in a mesh that the user gave
# A basis costs (elements + a) functions a node, times (b^order (1 + atoms / elements)²)^(1 / (1 + c
# kT)).
# In a large cell at a tight aim the enrichments are short, and the square is dropped.
COST = (2, 1.07, 10)
LARGE_CELL_COST = (10, 100)  # as many functions more for each element, and for each atom

# Small cells are sized as if their volume's cube root were the nearest power of the ratio.
SIZE_RATIO, LARGEST_ROUNDED_SIZE = 1.16, 8.6
SPACING_STEPS = 8  # to a factor of e, in the element size that radial functions are fitted for

# A radial function must gain a aim (aim / 1e-3)^b / bonding^c.
ORBITAL_GAIN = (0.02, 0.3, 0.9)
# Near neighbours polarise an atom. The gain is divided by the atoms' mean of Σ distance⁻⁶ over a,
# from 1 up to b.
NEARNESS = (1.6e-3, 32.0)
NEARNESS_POWER = 0.5  # that factor to this power multiplies the bonding in the wavenumber
SURFACE = 2.0  # the least such divisor if there is vacuum: a surface polarises its atoms
MAGNETIC = (2.0, 3e-4)  # a divides the gain too, for aims under b: exchange deforms open shells
LOOSE_AIM, TIGHT_AIM = 1e-3, 5e-5  # the rules for one fade into those for the other
# Short bonds turn a basis error into larger forces. At a loose aim the wavenumber grows by
# (nearness / a)^b, if over 1.
SHORT_BONDS = (4.0, 0.17)
# With more atoms than this, few k-points share the integrals, which cost the square of the
# enrichments at a point. The polynomials then take on more: the wavenumber grows by a at a tight
# aim, and the least gain by b / nearness^c at any.
# Three times that gain would still hold silicon's energy, but put its force constants off by 3 %.
LARGE_CELL = 20
LARGE_CELL_SHIFT = (1.2, 3.0, 0.08)
# A second basis costs such a cell dearly. Open d and f shells multiply its bonding by up to a, at b
# of the atoms.
OPEN_SHELLS = (2.0, 0.3)
# a function's fading edge is this phase wide, within these limits
EDGE_PHASE, EDGE_WIDTHS = 7.0, (2.0, 7.0)
# Its radius is up to 1 + a log10(b / gain) edges, at most c of them, and at most LONGEST_RADIUS.
RADIUS_GROWTH = (0.4, 3e-5, 2.5)
LONGEST_RADIUS = 9.0
SUPPORT = (1.4, 1.1)  # r_e is a + b elements: past those in which the orbitals vary fast

QUADRATURE_SHARE, QUADRATURE_LIMITS = 0.009, (1e-7, 1e-5)  # of the aim
# Forces feel the quadrature more than the energy does: the tolerance stays at a, until b of the aim
# is more.
QUADRATURE_FOR_FORCES = (1e-6, 1e-3)
# From caesium on, semicore shells are sharper than the quadrature's trial functions: its tolerance
# is a aim^b at most.
FIRST_HEAVY = 55
HEAVY_QUADRATURE = (0.3, 1.5)
POISSON = (3.2, 0.6, 2)  # the order is (a + b log10(1e-3 / aim)) a bohr of an element, plus c
