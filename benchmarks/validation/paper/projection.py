"""The supplement's example: the L² projection of a model orbital on six linear elements."""

import numpy as np

from benchmarks.page import Page
from benchmarks.validation.runs import Runs
from pufe_mpi.arrays import Array

NODES = np.array([-np.pi, -2, -1, 0, 1, 2, np.pi])


def atomic(x: Array) -> Array:
    """Ψ, the part of the orbital that is known in advance."""
    return np.exp(-1.3 * x**2) * np.cos(2.9 * x)


def orbital(x: Array) -> Array:
    """u = Ψ + δ, where δ stands for the neighbours' effect."""
    return atomic(x) - 0.15 * (1 + 0.25 * x**2) * np.cos(x - 0.5)


def project(basis: Array, u: Array, weights: Array) -> Array:
    """Σ c_j φ_j with M c = f, for M_ij = ∫ φ_i φ_j and f_i = ∫ φ_i u. `basis` is φ_j(x)."""
    return np.linalg.solve((basis * weights) @ basis.T, (basis * weights) @ u) @ basis


def make(runs: Runs, page: Page) -> None:
    gauss_points, gauss_weights = np.polynomial.legendre.leggauss(60)
    half_lengths = np.diff(NODES) / 2
    x = (NODES[:-1, None] + np.outer(half_lengths, 1 + gauss_points)).ravel()
    weights = np.outer(half_lengths, gauss_weights).ravel()
    hats = np.array([np.interp(x, NODES, values) for values in np.eye(len(NODES))])
    products = hats * atomic(x)
    u = orbital(x)
    rows = []
    with page.figure("projection", "ab;cd", (9, 5.5), sharex=True) as axes:
        axes["a"].plot(x, hats.T)
        axes["a"].set_title("(a) Hats $\\phi_i$")
        axes["b"].plot(x, products.T)
        axes["b"].set_title("(b) Enriched functions $\\phi_i \\Psi$")
        for panel, name, basis in (("c", "FE", hats), ("d", "PUFE", np.vstack([hats, products]))):
            fit = project(basis, u, weights)
            error = np.sqrt(weights @ (fit - u) ** 2 / (weights @ u**2))
            rows.append([name, len(basis), f"{error:.2%}"])
            axes[panel].plot(x, u, "k", label="$u = \\Psi + \\delta$")
            axes[panel].plot(x, fit, "C3--", label=name)
            axes[panel].set(title=f"({panel}) {name}, {len(basis)} functions", xlabel="x")
            axes[panel].legend()
    page.write_table("projection", ["Basis", "Functions", "Relative L² error"], rows)
