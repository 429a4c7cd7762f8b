"""Chemical systems, with the textbook phases of each that fit into its cells."""

from typing import NamedTuple

from ase.spacegroup import crystal

ORIGIN, CENTRE, QUARTER, THIRDS = (0, 0, 0), (0.5, 0.5, 0.5), (0.25, 0.25, 0.25), (1 / 3, 2 / 3)


def phase(symbols, number, sites, a, b=None, c=None, beta=90):
    """A primitive cell. Without `b` it equals `a`, and so does `c`."""
    gamma = 120 if 143 <= number <= 194 else 90
    cell = [a, b or a, c or a, 90, beta, gamma]
    return crystal(symbols, sites, spacegroup=number, cellpar=cell, primitive_cell=True)


def metal(symbol, bond):
    """Its fcc, bcc and hcp forms."""
    return [
        phase(symbol, 225, [ORIGIN], bond * 2**0.5),
        phase(symbol, 229, [ORIGIN], bond * 1.123),
        phase(symbol, 194, [(*THIRDS, 0.25)], bond, c=1.62 * bond),
    ]


class System(NamedTuple):
    """A system's name, its textbook phases, and the limits of its search."""

    name: str
    known: list
    max_atoms: int = 8
    pressure: float | tuple = 0.0
    cutoff: float = 0.0  # in Ry, if it runs on pw.x


LI, AL = metal("Li", 3.05), metal("Al", 2.86)
LI_AL = [
    phase("LiAl", 227, [CENTRE, ORIGIN], 6.36),
    phase("LiLiAl", 166, [ORIGIN, (0, 0, 0.402), (0, 0, 0.1975)], 4.5, c=14.2),
    phase("LiAl", 221, [ORIGIN, (0, 0.5, 0.5)], 4.02),
    phase("LiLiAl", 63, [(0, 0.117, 0.25), (0, 0.763, 0.25), (0, 0.44, 0.25)], 4.66, 9.77, 4.49),
]
NI_AL = [
    phase("NiAl", 221, [ORIGIN, CENTRE], 2.89),
    phase("AlNi", 221, [ORIGIN, (0, 0.5, 0.5)], 3.57),
    phase("AlAlNi", 164, [ORIGIN, (*THIRDS, 0.648), (*THIRDS, 0.149)], 4.04, c=4.9),
    phase(
        "AlAlNiNiNi",
        65,
        [ORIGIN, (0.28, 0, 0.5), (0.5, 0, 0), (0.25, 0.25, 0), (0, 0.225, 0.5)],
        *(7.47, 6.68, 3.72),
    ),
]
LI_P = [
    phase("PLiLi", 194, [(*THIRDS, 0.25), (0, 0, 0.25), (*THIRDS, 0.584)], 4.25, c=7.57),
    phase("P", 64, [(0, 0.102, 0.081)], 3.31, 10.48, 4.38),
]
TI_AL = [
    phase("TiAl", 123, [ORIGIN, CENTRE], 2.82, c=4.07),
    phase("AlTi", 194, [(*THIRDS, 0.25), (5 / 6, 2 / 3, 0.25)], 5.76, c=4.64),
    phase("TiAlAl", 139, [ORIGIN, (0, 0, 0.5), (0, 0.5, 0.25)], 3.85, c=8.6),
    phase(
        "TiAlAlAl", 139, [(0, 0, 0.119), (0, 0, 0.375), (0, 0.5, 0), (0, 0.5, 0.25)], 3.89, c=16.9
    ),
    phase(
        "TiAlAlAl", 65, [(0.157, 0, 0), (0.5, 0, 0), (0, 0, 0.5), (0.324, 0, 0.5)], 12.1, 3.96, 4.03
    ),
    phase("Ti", 191, [ORIGIN], 4.58, c=2.83) + phase("Ti", 191, [(*THIRDS, 0.5)], 4.58, c=2.83),
]
LI_O = [
    phase("OLi", 225, [ORIGIN, QUARTER], 4.63),
    phase("LiLiO", 194, [ORIGIN, (*THIRDS, 0.25), (*THIRDS, 0.649)], 3.16, c=7.69),
    phase("LiO", 58, [ORIGIN, (0.136, 0.418, 0)], 3.99, 4.88, 2.96),
    phase("O", 12, [(0.089, 0, 0.153)], 5.4, 3.43, 5.09, 132.5),
]
LI_N = [
    phase("NLiLi", 191, [ORIGIN, (0, 0, 0.5), (*THIRDS, 0)], 3.65, c=3.87),
    phase("NLiLi", 194, [(*THIRDS, 0.25), (0, 0, 0.25), (*THIRDS, 0.583)], 3.55, c=6.32),
    phase("LiNN", 12, [ORIGIN, (0, 0.5, 0.5), (0.105, 0.5, 0.74)], 5.63, 3.32, 4.98, 107.4),
    phase("LiN", 71, [(0, 0.25, 0.5), (0, 0, 0.13)], 3.12, 4.44, 10.79 / 2.2),
    phase("N", 205, [(0.056,) * 3], 5.66),
]
LI_AL_SI = [
    phase("SiAlLi", 216, [ORIGIN, QUARTER, CENTRE], 5.93),
    phase("Si", 227, [ORIGIN], 5.45),
    phase("LiLiSi", 166, [(0, 0, 0.352), (0, 0, 0.206), (0, 0, 0.065)], 4.4, c=18.1),
]
CA_O = [phase("CaO", 225, [ORIGIN, CENTRE], 4.6), phase("CaO", 221, [ORIGIN, CENTRE], 2.7)]

TUNING = {
    "Li-Al": System("Li-Al", LI + AL + LI_AL),
    "Ni-Al": System("Ni-Al", metal("Ni", 2.49) + AL + NI_AL),
    "Li-P": System("Li-P", LI + LI_P),
    "Li-N": System("Li-N", LI + LI_N),
}
HELD_OUT = {
    "Ti-Al": System("Ti-Al", metal("Ti", 2.92) + AL + TI_AL),
    "Li-O": System("Li-O", LI + LI_O),
}
BINARIES = TUNING | HELD_OUT
TERNARY = System("Li-Al-Si", LI + AL + LI_AL + LI_AL_SI, 6)
MG_SI = [phase("SiMg", 225, [ORIGIN, QUARTER], 6.3), phase("Si", 227, [ORIGIN], 5.4)]
ON_PW = System("Mg-Si", metal("Mg", 3.15) + MG_SI, 4, cutoff=24)
B_SITES = [(0.197, 0, 0.292), (0.099, 0, 0.709), (0.132, 0, 0.004), (0.264, 0, 0.653)]
B_SITES += [(0.06, 0, 0.371), (0.362, 0, 0.293)]
POLYMORPHS = {
    "anatase": phase("TiO", 141, [ORIGIN, (0, 0, 0.208)], 3.8, c=9.7),
    "rutile": phase("TiO", 136, [ORIGIN, (0.305, 0.305, 0)], 4.62, c=2.96),
    "columbite": phase("TiO", 60, [(0, 0.171, 0.25), (0.286, 0.376, 0.412)], 4.56, 5.55, 4.95),
    "TiO2(B)": phase("TiTiOOOO", 12, B_SITES, 12.18, 3.74, 6.52, 107.05),
}
TRANSITION = System("CaO", CA_O, 8, (0, 100))
