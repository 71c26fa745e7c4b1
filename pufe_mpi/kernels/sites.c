/* The images of atoms near an element, for SiteFinder in mesh/mesh.py, which explains the arrays. */
#include <math.h>
#include <stdint.h>

typedef struct {
    const int64_t *shape, (*offsets)[3], *starts, *by_home, (*home_shifts)[3];
    const double (*places)[3], (*metric)[3];
    int64_t offset_count, rounds;
    double radius;
} Finder;

static inline double within(double x, double low) { return x < low ? low : x > low + 1 ? low + 1 : x; }

/* To the unit cube from `low`. In an oblique cell that takes some `rounds` of coordinate descent. */
static double distance(const Finder *finder, const double low[3]) {
    const double(*g)[3] = finder->metric;
    double x[3] = {within(0, low[0]), within(0, low[1]), within(0, low[2])}, sum = 0;
    for (int step = 0; step < 3 * finder->rounds; step++) {
        const int a = step % 3;
        x[a] = within(x[a] - (g[a][0] * x[0] + g[a][1] * x[1] + g[a][2] * x[2]) / g[a][a], low[a]);
    }
    for (int a = 0; a < 3; a++) sum += x[a] * (g[a][0] * x[0] + g[a][1] * x[1] + g[a][2] * x[2]);
    return sqrt(sum);
}

/* Returns how many there are. The first `room` go to `whole`, as atom and shift, and `real`, as place and distance. */
int64_t sites_near(const Finder *finder, int64_t element, int64_t room, int64_t (*whole)[4], double (*real)[4]) {
    const int64_t *n = finder->shape, origin[3] = {element / n[2] / n[1], element / n[2] % n[1], element % n[2]};
    int64_t found = 0;
    for (int64_t o = 0; o < finder->offset_count; o++) {
        int64_t home = 0, cells[3];
        for (int a = 0; a < 3; a++) {
            const int64_t node = origin[a] + finder->offsets[o][a];
            cells[a] = node / n[a] - (node % n[a] < 0), home = home * n[a] + node - cells[a] * n[a];
        }
        for (int64_t i = finder->starts[home]; i < finder->starts[home + 1]; i++) {
            const int64_t atom = finder->by_home[i], *own = finder->home_shifts[atom];
            double place[3], low[3];
            for (int a = 0; a < 3; a++)
                place[a] = finder->places[atom][a] + (cells[a] - own[a]) * n[a], low[a] = origin[a] - place[a];
            const double d = distance(finder, low);
            if (d >= finder->radius || found++ >= room) continue;
            whole[found - 1][0] = atom, real[found - 1][3] = d;
            for (int a = 0; a < 3; a++) whole[found - 1][1 + a] = cells[a] - own[a], real[found - 1][a] = place[a];
        }
    }
    return found;
}
