"""The signature of every kernel and C structure. The C files say what they compute.

tests/kernels/test_signatures.py compares these with the C source. Types, shapes and sizes are
checked at each call. The indices inside arrays are not, which would take as long as many a kernel.
"""

from ctypes import c_int, c_int64
from typing import Any

from numpy import bool_, complex128, float32, float64, int32, int64, uint64

from pufe_mpi.arrays import MAX_INT32
from pufe_mpi.kernels.harmonics import MAX_L
from pufe_mpi.kernels.library import Kernel, Pointer, Structure, in_both_precisions
from pufe_mpi.kernels.parameters import (
    COMPLEX,
    REAL,
    Double,
    Integer,
    Scratch,
    Several,
    reads,
    size,
    writes,
)

Shared = dict[str, Any]  # parameters that several kernels have

VALUES = 1  # these three are the kinds of table in shells.h
GRADIENTS = 2
LAPLACIANS = 4
VECTOR_BYTES = 32  # of the types Four and Eight in vectors.h
STRIP_BYTES = 3 * VECTOR_BYTES  # of a row that the sparse products keep in registers

_CHUNK = 72  # points at a time, as in shells.h
_BAND_TILES = 8  # tiles at a time, as in sparse_products.c
_MAX_ORDER = 30  # that the Stages of polynomials.c have room for
_FLAG = Integer(most=1)


def _by_axis(shape: str) -> Several:
    return Several(*(reads(float64, shape.format(axis=axis)) for axis in range(3)))


# shells.c

Table = Structure(
    "Table",
    step=Double(),
    cubics=reads(float64, "len(cubics), 4"),
    single_cubics=reads(float32, "len(cubics) + 1, 4"),
    shells=reads(int64, "len(shells), 3"),
    terms=reads(int64, f"{(MAX_L + 1) ** 2}, 3, 2"),
    factors=reads(float64, f"{(MAX_L + 1) ** 2}, 3, 2"),
    requires=[f"shells[:, 0].max(initial=0) <= {MAX_L}", f"cubics.size <= {MAX_INT32}"],
)
_SHELLS_ON_POINTS: Shared = {
    "table": Pointer(Table),
    "points": reads(float64, "3, size"),
    "scale": reads(float64, "size"),
    "size": size("len(scale)"),
    "centres": reads(float64, "len(centres), 3"),
    "items": reads(int64, "count, 3"),
    "count": size("len(items)"),
    "rows": Integer(),
}
tabulate = Kernel(
    "tabulate",
    **_SHELLS_ON_POINTS,
    kind=Integer(least=VALUES, most=LAPLACIANS),
    out=writes(float64, f"4 if kind & {GRADIENTS} else 1, rows, size"),
    work=Scratch(float64, f"len(out), rows, {_CHUNK}"),
)
differentiate = Kernel(
    "differentiate",
    **_SHELLS_ON_POINTS,
    a=reads(float64, "rows, size"),
    b=reads(float64, "3, rows, size", optional=True),
    by_site=writes(float64, "len(centres), 3"),
    virial=writes(float64, "3, 3"),
    work=Scratch(float64, f"4, rows, {_CHUNK}", zeroed=True),
)

# boxes.c and integrals.c

Element = Structure(
    "Element",
    points=Several(*[Integer(least=1)] * 3),
    order=Integer(least=1, most=_MAX_ORDER),
    polynomials=Integer(),
    nodes=_by_axis("points[{axis}]"),
    roots=_by_axis("points[{axis}]"),
    tables=_by_axis("2, points[{axis}], order + 1"),
    corner=reads(float64, "3"),
    edges=reads(float64, "3, 3"),
    dual=reads(float64, "3, 3"),
    requires=[f"points[0] * points[1] * points[2] <= {MAX_INT32}"],
)
Functions = Structure(
    "Functions",
    table=Pointer(Table),
    centres=reads(float64, "len(centres), 3"),
    items=reads(int64, "count, 3"),
    hats=reads(int64, "size, 2", optional=True),
    count=size("len(items)"),
    rows=Integer(),
    size=size("rows if hats is None else len(hats)"),
    reached=writes(bool_, "len(reached), count"),
    widest=size("0"),  # survey_boxes sets this and the next
    stored=size("0"),
    kept=Several(
        writes(float32, "1, stored", optional=True),
        writes(float32, "3, stored", optional=True),
    ),
    filled=Several(_FLAG, _FLAG),
)
_ON_ELEMENT: Shared = {"element": Pointer(Element), "functions": Pointer(Functions, written=True)}
_TERMS: Shared = {"plain": Integer(), "sloped": Integer()}
_SIZE = "element.polynomials + functions.size"
_MATRICES = f"plain + sloped, {_SIZE}, {_SIZE}"
_FIELDS = "plain + sloped, *element.points"
_BY_SITE = writes(float64, "len(functions.centres), 3")

count_boxes = Kernel("count_boxes", element=Pointer(Element), returns=c_int64)
survey_boxes = Kernel(
    "survey_boxes", element=Pointer(Element), all=Pointer(Functions, written=True)
)
element_matrices = in_both_precisions(
    "element_matrices",
    **_ON_ELEMENT,
    **_TERMS,
    weights=reads(float64, _FIELDS),
    matrices=writes(float64, _MATRICES),
    returns=c_int,
)
element_fields = in_both_precisions(
    "element_fields",
    **_ON_ELEMENT,
    **_TERMS,
    matrices=reads(float64, _MATRICES),
    out=writes(float64, _FIELDS),
    returns=c_int,
)
element_derivatives = in_both_precisions(
    "element_derivatives",
    **_ON_ELEMENT,
    **_TERMS,
    matrices=reads(float64, _MATRICES),
    weights=reads(float64, _FIELDS),
    by_site=_BY_SITE,
    virial=writes(float64, "3, 3"),
    returns=c_int,
)
element_overlaps = in_both_precisions(
    "element_overlaps",
    **_ON_ELEMENT,
    others=Pointer(Functions, written=True),
    matrix=writes(float64, f"{_SIZE}, others.size"),
    requires=["len(others.reached) == len(functions.reached)"],
    returns=c_int,
)
overlap_derivatives = in_both_precisions(
    "overlap_derivatives",
    **_ON_ELEMENT,
    others=Pointer(Functions, written=True),
    matrix=reads(float64, f"{_SIZE}, others.size"),
    by_site=_BY_SITE,
    by_other_site=writes(float64, "len(others.centres), 3"),
    virial=writes(float64, "3, 3"),
    requires=["len(others.reached) == len(functions.reached)"],
    returns=c_int,
)
element_sums = in_both_precisions(
    "element_sums",
    **_ON_ELEMENT,
    kind=Integer(),
    columns=size("coefficients.shape[1]"),
    coefficients=reads(float64, "functions.size, columns"),
    out=writes(float64, f"(3 if kind == {GRADIENTS} else 1) * columns, *element.points"),
    requires=[f"kind in {VALUES, GRADIENTS, LAPLACIANS}"],
    returns=c_int,
)

# cubes.c

Cubes = Structure(
    "Cubes",
    count=size("len(shapes)"),
    shapes=reads(int64, "count, 3, 2"),
    matrices=reads(float64, "shapes.prod(2).sum()"),
    longest=size("int(shapes.max(initial=1))"),
    size_in=size("int(shapes[:, :, 1].prod(1).sum())"),
    size_out=size("int(shapes[:, :, 0].prod(1).sum())"),
)
_CUBE_WORK = Scratch(float64, "3, cubes.longest**3")
map_cubes = Kernel(
    "map_cubes",
    cubes=Pointer(Cubes),
    transposed=_FLAG,
    field=reads(float64, "cubes.size_out if transposed else cubes.size_in"),
    out=writes(float64, "cubes.size_in if transposed else cubes.size_out"),
    work=_CUBE_WORK,
)
cube_gradients = Kernel(
    "cube_gradients",
    cubes=Pointer(Cubes),
    dual=reads(float64, "3, 3"),
    field=reads(float64, "cubes.size_in"),
    gradient=writes(float64, "3, cubes.size_in"),
    work=_CUBE_WORK,
    requires=["cubes.size_in == cubes.size_out"],
)
cube_gradients_adjoint = Kernel(
    "cube_gradients_adjoint",
    cubes=Pointer(Cubes),
    dual=reads(float64, "3, 3"),
    flux=reads(float64, "3, cubes.size_in"),
    weights=reads(float64, "cubes.size_in"),
    field=writes(float64, "cubes.size_in"),
    work=_CUBE_WORK,
    requires=["cubes.size_in == cubes.size_out"],
)

# grading.c, sites.c and pbe.c

invert_grading = Kernel(
    "invert_grading",
    count=size("len(foci)"),
    foci=reads(float64, "count, 3"),
    size=size("len(t)"),
    t=reads(float64, "size"),
    x=writes(float64, "size"),
    stretch=writes(float64, "size"),
)
Finder = Structure(
    "Finder",
    shape=reads(int64, "3"),
    offsets=reads(int64, "offset_count, 3"),
    starts=reads(int64, "shape.prod() + 1"),
    by_home=reads(int64, "starts[-1]"),
    home_shifts=reads(int64, "len(by_home), 3"),
    places=reads(float64, "len(by_home), 3"),
    metric=reads(float64, "3, 3"),
    offset_count=size("len(offsets)"),
    rounds=Integer(),
    radius=Double(),
)
sites_near = Kernel(
    "sites_near",
    finder=Pointer(Finder),
    element=Integer(),
    room=size("len(whole)"),
    whole=writes(int64, "room, 4"),
    real=writes(float64, "room, 4"),
    returns=c_int64,
)
pbe = Kernel(
    "pbe",
    spins=size("len(density)", least=1, most=2),
    size=size("len(e)"),
    density=reads(float64, "spins, size"),
    sigma=reads(float64, "2 * spins - 1, size"),
    e=writes(float64, "size"),
    v=writes(float64, "spins, size"),
    v_sigma=writes(float64, "2 * spins - 1, size"),
)

# indexing.c

add_rows = Kernel(
    "add_rows",
    matrix=writes(float64, "len(matrix), 4"),
    rows=reads(int32, "count"),
    count=size("len(rows)"),
    part=reads(float64, "count, 4"),
)
number_keys = Kernel(
    "number_keys",
    count=size("len(runs)"),
    runs=reads(int64, "count, 5"),
    minors=reads(int64, "len(minors)"),
    span=Integer(),
    marks=Scratch(uint64, "span // 64 + 1"),
    before=Scratch(int32, "span // 64 + 1"),
    places=writes(int32, "runs[:, 4].sum()"),
    distinct=writes(int64, "len(distinct)"),
    requires=[f"len(distinct) <= {MAX_INT32}"],
    returns=c_int64,
)
sparse_congruence = Kernel(
    "sparse_congruence",
    rows=size("len(a_starts) - 1"),
    a_starts=reads(int64, "rows + 1"),
    a_places=reads(int64, "a_starts[-1]"),
    a=reads(float64, "len(a_places)"),
    columns=size("len(b_starts) - 1"),
    b_starts=reads(int64, "columns + 1"),
    b_places=reads(int64, "b_starts[-1]"),
    b=reads(float64, "len(b_places)"),
    matrix=reads(float64, "len(matrix), width"),
    width=size("matrix.shape[1]"),
    work=Scratch(float64, "8, width"),
    out=writes(float64, "rows, columns"),
)

# tiles.c: pair values

rescale = Kernel(
    "rescale",
    count=size("len(tiles)"),
    tiles=reads(int32, "count"),
    columns=reads(int32, "count"),
    row_factors=reads(float64, "len(row_factors), 4"),
    column_factors=reads(float64, "len(column_factors)"),
    values=writes(float64, "count, 4"),
)
_PAIRS: Shared = {
    "count": size("len(shifts)"),
    "slots": reads(int32, "count"),
    "shifts": reads(int32, "count"),
}
bloch_sum = Kernel(
    "bloch_sum",
    **_PAIRS,
    values=reads(float64, "count, 4"),
    phases=reads(complex128, "len(phases)"),
    real=writes(float64, "len(real), 4"),
    imaginary=writes(float64, "len(real), 4", optional=True),
)
bloch_unfold = Kernel(
    "bloch_unfold",
    **_PAIRS,
    values=writes(float64, "count, 4"),
    phases=reads(complex128, "len(phases)"),
    real=reads(float64, "len(real), 4"),
    imaginary=reads(float64, "len(real), 4", optional=True),
)
_ELEMENT_ENTRIES: Shared = {
    "places": reads(int32, "groups, columns"),
    "members": reads(int32, "groups, 4"),
    "groups": size("len(members)"),
    "columns": size("len(column_scale)"),
    "row_scale": reads(float64, "len(row_scale)"),
    "column_scale": reads(float64, "columns"),
}
add_element = Kernel(
    "add_element",
    values=writes(float64, "len(values), 4"),
    ghosts=writes(float64, "len(ghosts), 4"),
    **_ELEMENT_ENTRIES,
    matrix=reads(float64, "len(row_scale), columns"),
)
take_element = Kernel(
    "take_element",
    values=reads(float64, "len(values), 4"),
    ghosts=reads(float64, "len(ghosts), 4"),
    **_ELEMENT_ENTRIES,
    matrix=writes(float64, "spare + 1, columns"),
    spare=size("len(row_scale)"),
)

# tiles.c and sparse_products.c: products. Complex vectors are passed as pairs of real columns.

_TILES: Shared = {
    "rows": Integer(),
    "starts": reads(int64, "(rows + 3) // 4 + 1"),
    "columns": reads(int32, "starts[-1]"),
}
_PLANE = "len(columns), 4"
_BOTH_MATRICES = "len(columns), 4 if complex else 2, 4"
_EVEN_IF_COMPLEX = "not (complex and width % 2)"
_WHOLE_STRIPS = f"padded >= width and padded * a.itemsize % {STRIP_BYTES} == 0"


def _operand(real: type, itemsize: int) -> Shared:
    strip = STRIP_BYTES // itemsize
    padded_width = f"(width + {strip - 1}) // {strip} * {strip}"
    return {
        "x": reads(real, "rows, width"),
        "ghosts": reads(real, "height - rows, width"),
        "height": size("rows + len(ghosts)"),
        "width": size("x.shape[1]"),
        "room": Scratch(real, f"height * ({padded_width}) + {64 // itemsize}"),
    }


tile_product = Kernel(
    "tile_product",
    **_TILES,
    a=reads(float64, _PLANE),
    b=reads(float64, _PLANE, optional=True),
    **_operand(float64, 8),
    out_a=writes(float64, "rows, width"),
    out_b=writes(float64, "rows, width", optional=True),
)
bloch_product = Kernel(
    "bloch_product",
    **_TILES,
    pair_starts=reads(int32, "len(columns) + 1"),
    shifts=reads(int32, "pair_starts[-1]"),
    phases=reads(complex128, "len(phases)"),
    complex=_FLAG,
    a=reads(float64, "len(shifts), 4"),
    b=reads(float64, "len(shifts), 4"),
    **_operand(float64, 8),
    out_a=writes(float64, "rows, width"),
    out_b=writes(float64, "rows, width"),
    both=writes(float32, _BOTH_MATRICES),
    work=Scratch(float64, f"{_BAND_TILES} * (starts[1:] - starts[:-1]).max(initial=0), 4, 4"),
    requires=[_EVEN_IF_COMPLEX],
)
single_product = Kernel(
    "single_product",
    **_TILES,
    entries=reads(float32, _BOTH_MATRICES),
    complex=_FLAG,
    **_operand(float32, 4),
    out_a=writes(float32, "rows, width"),
    out_b=writes(float32, "rows, width"),
    requires=[_EVEN_IF_COMPLEX],
)
tile_outer = in_both_precisions(
    "tile_outer",
    **_TILES,
    left=reads(REAL, "rows, width"),
    x=reads(REAL, "len(x), width"),
    width=size("x.shape[1]"),
    work=Scratch(float64, "2 * width, 4"),
    add=_FLAG,
    real=writes(float64, _PLANE),
    imaginary=writes(float64, _PLANE, optional=True),
    requires=["width % 2 == 0 or (x.itemsize == 8 and imaginary is None)"],
)
column_product = in_both_precisions(
    "column_product",
    **_TILES,
    entries=reads(REAL, _PLANE),
    a=reads(REAL, "len(a), padded"),
    padded=size("a.shape[1]"),
    y=writes(REAL, "rows, width"),
    width=size("y.shape[1]"),
    requires=[_WHOLE_STRIPS],
)
column_adjoint = in_both_precisions(
    "column_adjoint",
    **_TILES,
    entries=reads(REAL, _PLANE),
    a=writes(REAL, "len(a), padded"),
    padded=size("a.shape[1]"),
    x=reads(REAL, "rows, width"),
    width=size("x.shape[1]"),
    requires=[_WHOLE_STRIPS],
)

# lattice.c

_OWN_ROWS: Shared = {
    "rows": size("len(own)"),
    "own": reads(int64, "rows"),
    "scale": reads(float64, "rows"),
}
split_columns = in_both_precisions(
    "split_columns",
    **_OWN_ROWS,
    count=size("loads.shape[1]"),
    ranks=Integer(least=1),
    width=size("by_rank.shape[1]", least=1),
    loads=reads(REAL, "len(loads), count"),
    by_rank=writes(REAL, "ranks * rows, width"),
    requires=["count <= ranks * width"],
)
add_columns = in_both_precisions(
    "add_columns",
    **_OWN_ROWS,
    count=size("images.shape[1]"),
    ranks=Integer(least=1),
    width=size("by_rank.shape[1]", least=1),
    images=writes(REAL, "len(images), count"),
    by_rank=reads(REAL, "ranks * rows, width"),
    requires=["count <= ranks * width"],
)
solve_on_lattice = in_both_precisions(
    "solve_on_lattice",
    shape=reads(int64, "3"),
    slots=size("inverses.shape[1]"),
    places=reads(int64, "shape[0] * shape[1] * shape[2]"),
    waves=reads(COMPLEX, "2 * shape.dot(shape)"),
    inverses=reads(COMPLEX, "len(places), slots, slots"),
    width=size("values.shape[1]"),
    values=writes(REAL, "len(places) * slots, width"),
    work=Scratch(REAL, "2 * len(places) + slots, width"),
    requires=[f"width * values.itemsize % {VECTOR_BYTES} == 0"],
)
