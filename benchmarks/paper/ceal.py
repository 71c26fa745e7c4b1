"""CeAl: the enrichments, and the error against the number of functions."""

from benchmarks.paper.crystal import Study

make = Study(
    "ceal",
    cutoff_radius=10.0,
    mesh=4,
    radii=(1.5, 2.0, 2.5, 3.0, 3.5),
    meshes=(3, 4, 5),
    classical_meshes=(6, 10, 14, 18),
    paper_classical="16 times more",
    paper_enriched="5 times fewer",
).make
