/* The functional of Perdew, Burke and Ernzerhof, Phys. Rev. Lett. 77, 3865 (1996), on the electron gas of Perdew and
 * Wang, Phys. Rev. B 45, 13244 (1992), with the constants that Libxc uses. Densities must be positive.
 * Each loop is short, so that the processor works on several of its rounds at once. */
#include "elementary.h"

#define BATCH 64
#define EACH(p) _Pragma("omp simd") for (int p = 0; p < n; p++)

#define PI 3.141592653589793
#define SLATER -0.7385587663820224     /* exchange energy per electron / n^(1/3) */
#define FERMI 3.0936677262801355       /* k_F / n^(1/3) */
#define SEITZ 0.6203504908994001       /* r_s n^(1/3) */
#define F_SCALE 1.9236610509315362     /* 1 / (2^(4/3) - 2), of the spin interpolation f(ζ) */
#define F_CURVATURE (8.0 / 9 * F_SCALE) /* f''(0) */
#define KAPPA 0.804
#define BETA 0.06672455060314922
#define GAMMA ((1 - LN2) / (PI * PI))
#define MU (BETA * PI * PI / 3)

/* A, α1, β1, β2, β3, β4; the stiffness gives -α_c. */
static const double UNPOLARISED[] = {0.0310907, 0.21370, 7.5957, 3.5876, 1.6382, 0.49294};
static const double POLARISED[] = {0.01554535, 0.20548, 14.1189, 6.1977, 3.3662, 0.62517};
static const double STIFFNESS[] = {0.0168869, 0.11125, 10.357, 3.6231, 0.88026, 0.49671};

typedef double Row[BATCH];

static inline void cube_roots(int n, double factor, const double *x, Row roots) {
    EACH(p) roots[p] = logarithm(factor * x[p]) * (1.0 / 3);
    EACH(p) roots[p] = exponential(roots[p]);
}

/* The rows G and r_s dG/dr_s, from x = √r_s. */
static inline void perdew_wang(int n, const Row x, const double c[6], Row gas[2]) {
    EACH(p) {
        const double y = x[p], series = y * (c[2] + y * (c[3] + y * (c[4] + y * c[5])));
        const double slope = y * (0.5 * c[2] + y * (c[3] + y * (1.5 * c[4] + y * 2 * c[5])));
        gas[0][p] = 0.5 / c[0] / series, gas[1][p] = slope / (series * (series + 0.5 / c[0]));
    }
    EACH(p) gas[0][p] = -2 * c[0] * logarithm_above_one(gas[0][p]);
    EACH(p) {
        const double linear = c[1] * x[p] * x[p], log = gas[0][p];
        gas[0][p] = (1 + linear) * log, gas[1][p] = linear * log + (1 + linear) * gas[1][p];
    }
}

/* For one spin, with `root` = (spins n_s)^(1/3): add to e, and set de/dn_s and de/dσ_ss. */
static inline void exchange(int n, const double *density, const Row root, const double *sigma, double *e, double *v,
                            double *v_sigma) {
    EACH(p) {
        const double uniform = SLATER * root[p], cubed = root[p] * density[p];
        const double scale = MU / (4 * KAPPA * FERMI * FERMI) / (cubed * cubed), x = scale * sigma[p]; /* μ s² / κ */
        const double inverse = 1 / (1 + x), per_electron = uniform * (1 + KAPPA - KAPPA * inverse);
        const double by_x = KAPPA * uniform * inverse * inverse;
        e[p] += density[p] * per_electron;
        v[p] = 4.0 / 3 * per_electron - 8.0 / 3 * x * by_x, v_sigma[p] = density[p] * by_x * scale;
    }
}

/* The gradient correction H(ε_c, φ, t²), ∂H/∂ε_c, t² ∂H/∂t² and n ∂H/∂σ. */
typedef struct {
    Row h, by_gas, by_log_t2, by_sigma;
} Correction;

static inline void correct(int n, const double *density, const Row root, const double *sigma, const Row gas,
                           const Row phi, Correction *out) {
    Row strength, growth; /* the latter is β / (γ A) */
    EACH(p) strength[p] = GAMMA * phi[p] * phi[p] * phi[p], growth[p] = -gas[p] / strength[p];
    EACH(p) growth[p] = exponential(growth[p]) - 1;
    EACH(p) {
        const double scaled = phi[p] * density[p];
        const double scale = BETA / GAMMA * PI / (16 * FERMI) / (growth[p] * root[p] * scaled * scaled);
        const double z = scale * sigma[p], top = z * (1 + z), inverse = 1 / (1 + top); /* z = A t² */
        const double q = top * inverse, q_slope = (1 + 2 * z) * inverse * inverse, share = 1 / (1 + growth[p] * q);
        const double by_z = strength[p] * growth[p] * q_slope * share;
        out->h[p] = 1 + growth[p] * q, out->by_gas[p] = (1 + growth[p]) * (z * q_slope - q) * share;
        out->by_log_t2[p] = z * by_z, out->by_sigma[p] = density[p] * scale * by_z;
    }
    EACH(p) out->h[p] = strength[p] * logarithm(out->h[p]);
}

/* Take `gas` from ζ = 0 to ζ, and set dε_c/dζ, φ and d(ln φ)/dζ. `roots` are (1 ± ζ)^(1/3). */
static inline void polarise(int n, const Row x, const Row zeta, const Row roots[2], Row gas[2], Row by_zeta, Row phi,
                            Row log_phi_slope) {
    Row stiff[2], full[2];
    perdew_wang(n, x, STIFFNESS, stiff), perdew_wang(n, x, POLARISED, full);
    for (int row = 1; row >= 0; row--) EACH(p) {
        const double up = roots[0][p], down = roots[1][p], cube = zeta[p] * zeta[p] * zeta[p];
        const double f = F_SCALE * (up * up * up * up + down * down * down * down - 2);
        const double stiffness = stiff[row][p] * (-1 / F_CURVATURE), quartic = full[row][p] - gas[row][p] - stiffness;
        const double change = stiffness + cube * zeta[p] * quartic;
        gas[row][p] += f * change;
        by_zeta[p] = 4.0 / 3 * F_SCALE * (up - down) * change + 4 * f * cube * quartic;
    }
    EACH(p) {
        const double up = roots[0][p], down = roots[1][p];
        phi[p] = (up * up + down * down) / 2, log_phi_slope[p] = (down - up) / (3 * phi[p] * up * down);
    }
}

/* e (size), de/dn_s (spins, size) and de/dσ (2 spins - 1, size), from `density` and `sigma` in those shapes. */
VECTORISED void pbe(int64_t spins, int64_t size, const double *density, const double *sigma, double *e, double *v,
                    double *v_sigma) {
    for (int64_t left = size, n; (n = least(left, BATCH)); left -= n) {
        Row total, total_sigma, root, roots[2], x, zeta, gas[2], by_zeta, phi, log_phi_slope;
        Correction c;
        EACH(p) e[p] = 0, total[p] = density[p], total_sigma[p] = sigma[p], phi[p] = 1;
        for (int s = 0; s < spins; s++) {
            cube_roots(n, spins, density + s * size, roots[s]);
            exchange(n, density + s * size, roots[s], sigma + 2 * s * size, e, v + s * size, v_sigma + 2 * s * size);
        }
        memcpy(root, roots[0], sizeof root);
        if (spins == 2) {
            EACH(p) total[p] += density[size + p], total_sigma[p] += 2 * sigma[size + p] + sigma[2 * size + p];
            cube_roots(n, 1, total, root);
            EACH(p) roots[0][p] /= root[p], roots[1][p] /= root[p];
            EACH(p) zeta[p] = (density[p] - density[size + p]) / total[p];
        }
        EACH(p) x[p] = sqrt(SEITZ / root[p]);
        perdew_wang(n, x, UNPOLARISED, gas);
        if (spins == 2) polarise(n, x, zeta, roots, gas, by_zeta, phi, log_phi_slope);
        correct(n, total, root, total_sigma, gas[0], phi, &c);
        EACH(p) e[p] += total[p] * (gas[0][p] + c.h[p]);
        for (int s = 0; s < spins; s++) EACH(p) {
            v[s * size + p] += gas[0][p] + c.h[p] - (1 + c.by_gas[p]) * gas[1][p] / 3 - 7.0 / 3 * c.by_log_t2[p];
            v_sigma[2 * s * size + p] += c.by_sigma[p];
        }
        if (spins == 2) EACH(p) {
            const double by_log_phi = 3 * (c.h[p] - c.by_gas[p] * gas[0][p]) - 2 * c.by_log_t2[p];
            const double slope = 2 * ((1 + c.by_gas[p]) * by_zeta[p] + by_log_phi * log_phi_slope[p]) / total[p];
            v[p] += slope * density[size + p], v[size + p] -= slope * density[p];
            v_sigma[size + p] = 2 * c.by_sigma[p];
        }
        density += n, sigma += n, e += n, v += n, v_sigma += n;
    }
}
