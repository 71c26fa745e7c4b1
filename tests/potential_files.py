"""One analytic potential, written in every format."""

import math

import numpy as np
from scipy.special import erf

H12 = -math.sqrt(3 / 5) / 2 * 3.25
CHANNELS = {
    0: (0.42, np.array([[5.9, H12], [H12, 3.25]])),
    1: (0.48, np.array([[2.75]])),
    3: (0.4, -np.eye(1)),
}
LINEAR = 0.02 * np.arange(300)
LOGARITHMIC = 1e-4 * np.exp(0.025 * np.arange(560))


def local(r):
    r = np.maximum(r, 1e-12)
    return -4 * erf(r / (math.sqrt(2) * 0.44)) / r - 7.3 * np.exp(-((r / 0.44) ** 2) / 2)


def core(r):
    return 3.0 * np.exp(-((r / 0.5) ** 2) / 2) / (4 * np.pi)


def projectors(l, r):
    width, h = CHANNELS[l]
    powers = [l + 2 * i for i in range(len(h))]
    gaussian = np.exp(-((r / width) ** 2) / 2)
    return np.array(
        [math.sqrt(2 / math.gamma(n + 1.5)) * r**n * gaussian / width ** (n + 1.5) for n in powers]
    )


def fortran(values):
    return " ".join(f"{value:.12E}" for value in values).replace("E", "D")


def psp8(spin_orbit=False):
    def block(*columns):
        return [
            f"{i} {fortran(row)}" for i, row in enumerate(zip(LINEAR, *columns, strict=True), 1)
        ]

    lines = ["title", "14.0 4.0 200101", "8 -1012 3 4 300 0", "5.98 1.0 0.0", "2 1 0 1 0"]
    lines += ["2", "1 0 0"] if spin_orbit else ["0"]
    for l, (_, h) in CHANNELS.items():
        energies, vectors = np.linalg.eigh(h)
        lines += [f"{l} {fortran(energies)}", *block(*(vectors.T @ projectors(l, LINEAR) * LINEAR))]
    lines += ["4", *block(local(LINEAR))]
    lines += ["1 0.01", *block(LINEAR * projectors(1, LINEAR)[0])] if spin_orbit else []
    return "\n".join(lines + block(4 * np.pi * core(LINEAR), *np.zeros((4, 300)))) + "\n"


def upf(version, r):
    def section(tag, values, attributes=""):
        rows = [fortran(values[i : i + 4]) for i in range(0, len(values), 4)]
        return "\n".join([f"<{tag}{attributes}>", *rows, f"</{tag}>"])

    betas = [(l, r * p) for l in CHANNELS for p in projectors(l, r)]
    d = 2 * np.diag([0, 0, 2.75, -1.0])
    d[:2, :2] = 2 * CHANNELS[0][1]
    end = np.searchsorted(r, 4.0)
    if version == 2:
        header = f"""<PP_HEADER author="A & B <c>" element=" Si" pseudo_type='NC'
            has_so=".false." is_paw="F" core_correction="T" functional="PZ"
            z_valence="4.0D0"
            mesh_size="{len(r)}" number_of_proj="4"/>"""
        parts = [
            section(
                f"PP_BETA.{i}", u + (r > 5), f' angular_momentum="{l}" cutoff_radius_index="{end}"'
            )
            for i, (l, u) in enumerate(betas, 1)
        ]
        parts.append(section("PP_DIJ", d.ravel()))
    else:
        rows = [
            "0",
            "Si",
            "NC",
            "T",
            "SLA PZ NOGX NOGC PZ Exchange",
            "4.0",
            "0",
            "0 0",
            "3",
            str(len(r)),
            "2 4",
        ]
        header = "\n".join(
            ["<PP_HEADER>", *rows, "Wavefunctions", "3S 0 2.0", "3P 1 0.5", "</PP_HEADER>"]
        )
        parts = [
            f"<PP_BETA>\n{i} {l} Beta L\n{end}\n{fortran(u[:end])}\n1.5 1.5\n3S\n</PP_BETA>"
            for i, (l, u) in enumerate(betas, 1)
        ]
        entries = [
            f"{i + 1} {j + 1} {d[i, j]:.12f}" for i, j in zip(*np.nonzero(np.triu(d)), strict=True)
        ]
        parts += ["<PP_DIJ>", str(len(entries)), *entries, "</PP_DIJ>"]
    tables = {"PP_R": r, "PP_LOCAL": 2 * local(r), "PP_NLCC": core(r), "PP_RHOATOM": 0 * r}
    *first, last = (section(tag, values) for tag, values in tables.items())
    body = "\n".join(["<PP_INFO>\n&input zed=14 /\n</PP_INFO>", header, *first, *parts, last])
    return f'<UPF version="2.0.1">\n{body}\n</UPF>\n' if version == 2 else f"{body}\n"


CP2K = f"""Si GTH-PADE-q4 GTH-PADE
2 2
0.44 1 -7.3  # a comment
NLCC 1
0.5 1 3.0
4
0.42 2 5.9 {H12:.12f}
3.25
0.48 1 2.75
0.0 0
0.400 1 -1.000
"""
FILES = {
    "psp8": psp8(),
    "psp8 with spin-orbit": psp8(spin_orbit=True),
    "upf 1": upf(1, LOGARITHMIC),
    "upf 2": upf(2, LINEAR),
    "upf 2, logarithmic": upf(2, LOGARITHMIC),
    "cp2k": CP2K,
    "pspcod 3": "t\n14 4 0\n3 1 3 0 2001 0\n0.44 -7.3 0 0 0\n0.42 5.9 3.25 0\n"
    "0.48 2.75 0 0\n.1 0 0\n0 0 0 0\n0 0 0\n0.4 -1 0 0 rf\n.1 0 0\n",
    "pspcod 10": f"t\n14 4 0\n10 1 3 0 2001 0\n0.44 1 -7.3\n4\n0.42 2 5.9 {H12:.12f}\n"
    "3.25\n0.48 1 2.75\n0.1\n0.5 0\n0.4 1 -1\n0.1\n",
}
