/* Tiles times a block of vectors, for one Real. The block is copied into strips of three vectors' width, each of which
 * serves several tiles while it is in the cache. */
#define STRIP (3 * LANES)
#define Product NAMED(Product)

/* `planes` are real matrices, or with `complex`, real and imaginary parts in turn. Entry e of each is at
 * (e - `first`) `stride`. Each matrix has its `out` (rows, width). */
typedef struct {
    const int64_t *starts;
    const int32_t *columns;
    const Real *planes[4];
    int64_t first, stride;
    int count, complex;
    const Real *strips;
    int64_t height, width;
    Real *out[2];
} Product;

static inline const Real *NAMED(cut_strips)(int64_t rows, const Real *own, const Real *ghosts, int64_t height,
                                            int64_t width, Real *room) {
    Real *strips = aligned(room);
    for (int64_t row = 0; row < height; row++)
        for (int64_t q = 0; q < width; q += STRIP) {
            const Real *x = row < rows ? own + row * width : ghosts + (row - rows) * width;
            Real *to = strips + q * height + row * STRIP;
            if (q + STRIP <= width)
                memcpy(to, x + q, STRIP * sizeof *x);
            else
                memset(to, 0, STRIP * sizeof *x), memcpy(to, x + q, (width - q) * sizeof *x);
        }
    return strips;
}

/* One tile's sums (planes, lanes, 3) with the first `vectors` of a strip. */
static inline void NAMED(tile_sums)(const Product *p, int64_t tile, const Real *strip, int vectors,
                                    Vector sums[4][12]) {
    const int64_t start = p->starts[tile], last = p->starts[tile + 1];
    for (int64_t run = start; run == start || run < last; run += RUN)
        for (int plane = 0; plane < p->count; plane++) {
            const Real *entry = p->planes[plane] + (run - p->first) * p->stride;
            Vector sum[12] = {0};
            UNROLLED for (int j = 0; j < 12; j++) if (run > start && j % 3 < vectors) sum[j] = sums[plane][j];
            for (int64_t e = run, end = least(last, run + RUN); e < end; e++, entry += p->stride) {
                const Vector *from = (const Vector *)(strip + (int64_t)p->columns[e] * STRIP);
                Vector in[3];
                UNROLLED for (int j = 0; j < vectors; j++) in[j] = from[j];
                UNROLLED for (int j = 0; j < 12; j++) if (j % 3 < vectors) sum[j] += entry[j / 3] * in[j % 3];
            }
            UNROLLED for (int j = 0; j < 12; j++) sums[plane][j] = sum[j];
        }
}

static inline void NAMED(multiply_band)(const Product *p, int64_t first_row, int64_t end_row) {
    for (int64_t q = 0; q < p->width; q += STRIP)
        for (int64_t row = first_row, n = least(STRIP, p->width - q); row < end_row; row += 4) {
            const Real *strip = p->strips + q * p->height;
            Vector sums[4][12];
            if (n > 2 * LANES)
                NAMED(tile_sums)(p, row / 4, strip, 3, sums);
            else if (n > LANES)
                NAMED(tile_sums)(p, row / 4, strip, 2, sums);
            else
                NAMED(tile_sums)(p, row / 4, strip, 1, sums);
            for (int plane = 0; plane < p->count; plane += 1 + p->complex) {
                Real *real = (Real *)sums[plane], *out = p->out[plane >> p->complex] + row * p->width + q;
                const Real *restrict imaginary = real + 4 * STRIP;
                for (int c = 0; p->complex && c < 4 * STRIP; c += 2)
                    real[c] -= imaginary[c + 1], real[c + 1] += imaginary[c];
                for (int lane = 0; lane < least(4, end_row - row); lane++)
                    if (n == STRIP)
                        memcpy(out + lane * p->width, real + lane * STRIP, STRIP * sizeof *out);
                    else
                        memcpy(out + lane * p->width, real + lane * STRIP, n * sizeof *out);
            }
        }
}

/* For entries that hold two matrices each, as planes (A, B), or with `complex`, (Re A, Im A, Re B, Im B). */
static inline void NAMED(interleave)(Product *p, const Real *entries, int64_t first) {
    p->count = p->complex ? 4 : 2, p->stride = 4 * p->count, p->first = first;
    for (int plane = 0; plane < p->count; plane++) p->planes[plane] = entries + 4 * plane;
}

#undef Product
