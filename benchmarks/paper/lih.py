"""LiH: the enrichments, and the error against the number of functions."""

from benchmarks.paper.crystal import Study

CUTOFF_RADIUS = 9.26  # bohr: twice the lattice parameter

make = Study(
    "lih",
    CUTOFF_RADIUS,
    mesh=3,
    radii=(1.5, 2.0, 2.5, 3.0),
    meshes=(3, 4, 5, 6),
    classical_meshes=(6, 8, 10, 12, 14, 16),
    paper_classical="9 times more",
    paper_enriched="12 times fewer",
).make
