/* What the integrals do on one box, for one Real. Tables are (points, width): the functions lie along the vectors. */
#define Work NAMED(Work)
#define PART (MOST_POINTS * work->widest)

typedef struct {
    const Element *element;
    Box box;
    Present own, other;
    int64_t widest;
    char *memory;
    double *polynomial;
    Real *chunk, *shapes[3], *planes, *lines;
    Real *f, *g, *h;      /* tables, with room for four parts each unless only values are used */
    Real *square, *mixed; /* (own width, that of its partners) and (polynomials, width) */
} Work;

/* `other` may be null. Tables get room for at least `columns`, and for gradients unless `kind` is VALUES. */
static inline int NAMED(open)(Work *work, const Element *element, Functions *own, Functions *other, int64_t columns,
                              int kind) {
    const int64_t shapes = element->order + 1, least_width = other ? other->widest : padded(columns);
    const int64_t parts = kind == VALUES ? 1 : 4, partners = least_width ? least_width : own->widest;
    *work =
        (Work){.element = element, .box.number = -1, .widest = own->widest > least_width ? own->widest : least_width};
    for (Room room = {0};; room.used = 0) {
        const size_t row = work->widest * sizeof(Real);
        work->own = make_present(own, &room), work->other = other ? make_present(other, &room) : work->other;
        work->chunk = take(&room, parts * CHUNK * row);
        work->polynomial = take(&room, 8 * (polynomial_room(element) + all_points(element)));
        for (int a = 0; a < 3; a++) work->shapes[a] = take(&room, 2 * element->points[a] * shapes * sizeof(Real));
        work->planes = take(&room, shapes * EDGE * EDGE * row), work->lines = take(&room, shapes * EDGE * row);
        work->square = take(&room, own->widest * partners * sizeof(Real));
        work->mixed = take(&room, element->polynomials * row);
        work->f = take(&room, parts * MOST_POINTS * row), work->g = take(&room, parts * MOST_POINTS * row);
        work->h = take(&room, parts * MOST_POINTS * row);
        if (room.start) break;
        if (!(work->memory = malloc(room.used + 64))) return 0;
        room.start = aligned(work->memory);
    }
    for (int a = 0; a < 3; a++)
        for (int64_t i = 0; i < 2 * element->points[a] * shapes; i++) work->shapes[a][i] = element->tables[a][i];
    return 1;
}

/* Go to the next box. After the last, what was loaded as `kind` counts as kept, and the memory is given back. */
static inline int NAMED(advance)(Work *work, int kind) {
    if (next_box(work->element, &work->box)) {
        choose_present(&work->box, &work->own);
        if (work->other.all) choose_present(&work->box, &work->other);
        return 1;
    }
    for (int i = 0; i < 2; i++) work->own.all->filled[i] |= kind & (1 << i) && work->own.all->kept[i];
    free(work->memory);
    return 0;
}

/* Point parts[0] to the values or Laplacians, and parts[1 .. 3] to the gradients, as far as `kind` asks for them.
 * Kept values serve double precision too, but kept gradients do not. */
static inline void NAMED(load)(Work *work, const Present *present, int kind, Real *room, const Real *parts[4]) {
    const Functions *all = present->all;
    const int64_t width = present->width, size = work->box.points * width;
    const int first = kind == GRADIENTS, end = kind & GRADIENTS ? 4 : 1, in_single = sizeof(Real) == sizeof(float);
    const int known = all->filled[0] * VALUES + all->filled[1] * in_single * GRADIENTS;
    if (kind & ~known) NAMED(tabulate_box)(work->element, &work->box, present, kind, work->chunk, room, PART);
    for (int c = first; c < end; c++) {
        Real *own = room + c * PART;
        float *kept = all->kept[c > 0] ? all->kept[c > 0] + (c ? c - 1 : 0) * all->stored + present->offset : 0;
        if (!(kind & ~known) && in_single)
            own = (Real *)kept;
        else if (!(kind & ~known))
            for (int64_t i = 0; i < size; i++) own[i] = kept[i];
        else if (kept && !all->filled[c > 0] && kind != LAPLACIANS)
            for (int64_t i = 0; i < size; i++) kept[i] = own[i];
        parts[c] = own;
    }
}

/* Add the derivatives of `factors` times the functions and, with GRADIENTS, of three more parts times those. */
static inline void NAMED(pull)(Work *work, const Present *present, int kind, Real *factors, double *by_site,
                               double *virial) {
    NAMED(differentiate_box)(work->element, &work->box, present, kind, work->chunk, factors, PART, by_site, virial);
}

/* The box's rows of the 1D shapes along `a`, or of their slopes if that is `axis`. */
static inline const Real *NAMED(shapes_along)(const Work *work, int a, int axis) {
    return work->shapes[a] + ((a == axis) * work->element->points[a] + work->box.start[a]) * (work->element->order + 1);
}

/* `mixed` = or += the integrals of a table with the polynomials, or with their slopes along mesh `axis` unless -1. */
static inline void NAMED(moments)(Work *work, const Real *table, int64_t width, int axis, int add) {
    const int order = work->element->order, s = order + 1, *n = work->box.shape;
    const int64_t line = n[2] * width, plane = n[1] * line;
    const Real *y = NAMED(shapes_along)(work, 1, axis), *z = NAMED(shapes_along)(work, 2, axis);
    Real *out = work->mixed;
    NAMED(multiply)(s, n[0], plane, NAMED(shapes_along)(work, 0, axis), 1, s, table, plane, work->planes, plane, 0);
    for (int i = 0; i < s; i++) {
        const int rest = order - degree(i);
        NAMED(multiply)(shapes_within(rest), n[1], line, y, 1, s, work->planes + i * plane, line, work->lines, line, 0);
        for (int j = 0, count; j < shapes_within(rest); j++, out += count * width) {
            count = shapes_within(rest - degree(j));
            NAMED(multiply)(count, n[2], width, z, 1, s, work->lines + j * line, width, out, width, add);
        }
    }
}

/* The adjoint: table = the polynomials with the coefficients `mixed`. */
static inline void NAMED(expand)(Work *work, Real *table, int64_t width, int axis) {
    const int order = work->element->order, s = order + 1, *n = work->box.shape;
    const int64_t line = n[2] * width, plane = n[1] * line;
    const Real *y = NAMED(shapes_along)(work, 1, axis), *z = NAMED(shapes_along)(work, 2, axis), *in = work->mixed;
    for (int i = 0; i < s; i++) {
        const int rest = order - degree(i);
        for (int j = 0, count; j < shapes_within(rest); j++, in += count * width) {
            count = shapes_within(rest - degree(j));
            NAMED(multiply)(n[2], count, width, z, s, 1, in, width, work->lines + j * line, width, 0);
        }
        NAMED(multiply)(n[1], shapes_within(rest), line, y, s, 1, work->lines, line, work->planes + i * plane, line, 0);
    }
    NAMED(multiply)(n[0], s, plane, NAMED(shapes_along)(work, 0, axis), s, 1, work->planes, plane, table, plane, 0);
}

/* Three parts of a table = the Cartesian gradients of those polynomials. */
static inline void NAMED(expand_gradients)(Work *work, Real *table, int64_t width) {
    Real dual[9], *restrict x = table, *restrict y = table + PART, *restrict z = table + 2 * PART;
    for (int i = 0; i < 9; i++) dual[i] = work->element->dual[i];
    for (int axis = 0; axis < 3; axis++) NAMED(expand)(work, table + axis * PART, width, axis);
    for (int64_t i = 0; i < work->box.points * width; i++) {
        const Real a = x[i], b = y[i], c = z[i];
        x[i] = dual[0] * a + dual[1] * b + dual[2] * c, y[i] = dual[3] * a + dual[4] * b + dual[5] * c;
        z[i] = dual[6] * a + dual[7] * b + dual[8] * c;
    }
}

/* out = or += factor times the `weights` on the element's points times a table. */
static inline void NAMED(weigh)(const Work *work, double factor, const double *weights, const Real *table,
                                int64_t width, Real *out, int add) {
    for (int p = 0; p < work->box.points; p++, table += width, out += width) {
        const Real weight = factor * weights[work->box.index[p]];
        for (int64_t a = 0; a < width; a += LANES)
            if (add)
                *(Vector *)(out + a) += weight * *(const Vector *)(table + a);
            else
                *(Vector *)(out + a) = weight * *(const Vector *)(table + a);
    }
}

static inline double NAMED(dot)(const Real *first, const Real *second, int64_t count) {
    Vector sum = {0};
    for (int64_t a = 0; a < count; a += LANES) sum += *(const Vector *)(first + a) * *(const Vector *)(second + a);
    return NAMED(sum_of_lanes)(&sum);
}

/* One row of a matrix: row = its entries, `step` apart, at the first `count` of the present functions; then zeros. */
static inline void NAMED(gather)(Real *row, const double *entries, int64_t step, const Present *present,
                                 int64_t count) {
    for (int64_t a = 0; a < count; a++) row[a] = entries[step * present->members[a]];
    memset(row + count, 0, (present->width - count) * sizeof *row);
}

static inline void NAMED(scatter)(const Real *row, double *entries, const Present *present, int64_t count) {
    for (int64_t a = 0; a < count; a++) entries[present->members[a]] += row[a];
}
