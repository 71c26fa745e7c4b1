/* The inverse of the map that crowds quadrature points near atoms; mesh/rule.py has the map itself. */
#include <math.h>
#include <stdint.h>

/* x + sum of c asinh((x - centre) / width), and its slope. */
static double stretched(int64_t count, const double (*foci)[3], double x, double *slope) {
    double value = x;
    *slope = 1;
    for (int64_t i = 0; i < count; i++) {
        const double z = (x - foci[i][1]) / foci[i][2], root = sqrt(1 + z * z);
        value += foci[i][0] * copysign(log(fabs(z) + root), z), *slope += foci[i][0] / (foci[i][2] * root);
    }
    return value;
}

/* x and dx/dt at each t, by Newton's method from the last x; a step that leaves the bracket halves it instead. */
void invert_grading(int64_t count, const double (*foci)[3], int64_t size, const double *t, double *x, double *stretch) {
    double slope, at = 0;
    const double end = stretched(count, foci, 1, &slope), start = stretched(count, foci, 0, &slope);
    double value = start;
    for (int64_t p = 0; p < size; p++) {
        const double goal = start + t[p] * (end - start);
        double low = 0, high = 1;
        for (int round = 0; round < 100 && fabs(value - goal) > 1e-14 * (end - start); round++) {
            *(value < goal ? &low : &high) = at;
            at += (goal - value) / slope;
            at = at > low && at < high && round % 8 != 7 ? at : t[p] == 1 ? 1 : (low + high) / 2;
            value = stretched(count, foci, at, &slope);
        }
        x[p] = at, stretch[p] = (end - start) / slope;
    }
}
