"""The sweep's problems: tiny cells on EMT, in every kind of space."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from ase import Atom
from ase.build import add_adsorbate, bulk, fcc100, fcc110, fcc111, fcc211, hcp0001
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.spacegroup import crystal

import invariant_gp as igp
from benchmarks import sweep_truths as truths

BUDGET = 30
SITE_TOLERANCE = 0.025  # eV; as in the manual
BARRIER_TOLERANCE = 0.02  # eV; also for whole surfaces
CELL_TOLERANCE = 0.003  # eV per atom
LATTICE = {"Al": 3.99, "Ni": 3.49, "Cu": 3.59, "Pd": 3.88, "Ag": 4.06, "Pt": 3.92, "Au": 4.06}
FACES = {"100": fcc100, "110": fcc110, "111": fcc111, "211": fcc211}
PROBES = np.random.default_rng(0).random((6, 2))  # where a whole surface is judged
OCTAHEDRAL, TETRAHEDRAL = np.array([0.5, 0.5, 0.5]), np.array([0.25, 0.25, 0.25])


def best_value(result):
    return result.fun


def travel_barrier(result):
    return result.travel["barrier"][1]


def hop_barrier(result):
    return result.barriers["barrier"].max()


def probed_surface(result):
    return result.model.predict(PROBES)[0].numpy()


@dataclass
class Problem:
    """A search, and the `truth` that its `answer` must be within `tolerance` of, in eV."""

    kind: str
    name: str
    space: Callable
    truth: Callable
    tolerance: float
    answer: Callable = best_value
    objective: Callable = field(default_factory=EMT)

    @property
    def search(self):
        return igp.minimize if self.answer is best_value else igp.explore

    @property
    def title(self):
        return f"{self.kind}, {self.search.__name__}: {self.name}"

    def run(self, reseed=0):
        """Each problem has a seed of its own, which does not change when others are added."""
        seed = zlib.crc32(self.title.encode()) % 10_000 + reseed
        return self.search(self.objective, self.space(), BUDGET, seed, tolerance=self.tolerance)

    def error(self, result, truth):
        """The answer less the truth; of several numbers, the worst. NaN if there is no answer."""
        errors = np.ravel(self.answer(result) - np.asarray(truth))
        return float(errors[np.abs(errors).argmax()])


def fcc(metal, repeat=1, cubic=False):
    return bulk(metal, "fcc", a=LATTICE[metal], cubic=cubic).repeat(repeat)


def hcp(metal):
    return bulk(metal, "hcp", a=LATTICE[metal] / 2**0.5, covera=1.63)


def l12(major, minor):
    """The Cu3Au structure, with Vegard's lattice constant."""
    atoms = bulk(major, "fcc", a=(3 * LATTICE[major] + LATTICE[minor]) / 4, cubic=True)
    atoms.symbols[0] = minor
    return atoms


def l10(first, second):
    """The CuAu structure, in its two-atom cell."""
    a = (LATTICE[first] + LATTICE[second]) / 2
    cell = [a / 2**0.5, a / 2**0.5, a, 90, 90, 90]
    return crystal([first, second], [(0, 0, 0), (0.5, 0.5, 0.5)], spacegroup=123, cellpar=cell)


def slab(metal, face, size=(2, 2, 2)):
    return FACES[face](metal, size, a=LATTICE[metal], vacuum=6)


def surface(metal, face, size=(2, 2, 2), dopant=None):
    """A slab whose lower half is fixed."""
    atoms = slab(metal, face, size)
    heights = atoms.positions[:, 2]
    atoms.constraints = [FixAtoms(mask=heights < heights.mean())]
    if dopant:
        atoms.symbols[heights.argmax()] = dopant
    return atoms


def kind_of(space, flexible):
    return f"{space}, {'flexible' if flexible else 'rigid'}"


def site(name, host, guest, flexible):
    space = igp.Interstitial if host.pbc[2] else igp.Adsorption
    return Problem(
        kind_of(space.__name__, flexible),
        f"{guest} {'in' if host.pbc[2] else 'on'} {name}",
        partial(space, host, guest, flexible=flexible),
        partial(truths.lowest_site, host, guest, flexible),
        SITE_TOLERANCE,
    )


def diffusion(kind, name, space, routes):
    truth = partial(truths.diffusion_barrier, routes)
    return Problem(kind, name, space, truth, BARRIER_TOLERANCE, travel_barrier)


def adatom_ends(host, face, guest, flexible=True):
    """An adatom in two neighbouring hollows."""
    hollows = {
        "100": [("hollow", (0, 0)), ("hollow", (1, 0))],
        "110": [("hollow", (0, 0)), ("hollow", (0, 1))],
        "111": [("fcc", (0, 0)), ("hcp", (0, 0))],
    }
    ends = []
    for hollow, offset in hollows[face]:
        add_adsorbate(covered := host.copy(), guest, truths.START_HEIGHT, hollow, offset)
        ends.append(truths.with_guest(host, guest, covered.positions[-1], flexible))
    return ends


def surface_diffusion(metal, face, guest, flexible):
    host = surface(metal, face)
    space = partial(igp.Adsorption, host, guest, flexible=flexible)
    routes = [adatom_ends(host, face, guest, flexible)]
    return diffusion(kind_of("Adsorption", flexible), f"{guest} on {metal}({face})", space, routes)


def bulk_diffusion(metal, guest, flexible):
    host = fcc(metal, 2)
    voids = LATTICE[metal] * np.array([OCTAHEDRAL, TETRAHEDRAL])
    ends = [truths.with_guest(host, guest, place, flexible) for place in voids]
    return Problem(
        kind_of("Interstitial", flexible),
        f"{guest} in {metal}",
        partial(igp.Interstitial, host, guest, flexible=flexible),
        partial(truths.window_barrier, *ends),
        BARRIER_TOLERANCE,
        travel_barrier,
    )


def vacancy(name, host, element):
    space = partial(igp.Vacancy, host, element)
    truth = partial(truths.lowest_vacancy, host, element)
    return Problem("Vacancy", f"{element} in {name}", space, truth, SITE_TOLERANCE)


def vacancy_ends(host):
    """Atom 1, a nearest neighbour of atom 0, before and after it takes that one's place."""
    initial, final = host[1:], host[1:]
    final.positions[0] = host.positions[0]
    return initial, final


def vacancy_diffusion(metal):
    host = fcc(metal, 2)
    return diffusion("Vacancy", metal, partial(igp.Vacancy, host, metal), [vacancy_ends(host)])


def hop(name, ends):
    space, truth = partial(igp.Hop, *ends), partial(truths.barrier, *ends)
    return Problem("Hop", name, space, truth, BARRIER_TOLERANCE, hop_barrier)


def adatom_hop(metal, face, guest):
    return hop(f"{guest} on {metal}({face})", adatom_ends(surface(metal, face), face, guest))


def cell(name, atoms, flexible, pressure=0.0):
    return Problem(
        kind_of("CrystalParameters", flexible),
        name + f" at {pressure:g} GPa" * bool(pressure),
        partial(igp.CrystalParameters, atoms, flexible=flexible, pressure=pressure),
        partial(truths.lowest_cell, atoms, pressure, flexible),
        CELL_TOLERANCE * len(atoms),
    )


def wyckoff(atoms, symbol, sites):
    """The search is given only the symmetry, and the truth starts from `atoms`."""
    return Problem(
        kind_of("CrystalParameters", False),
        f"{atoms.get_chemical_formula()} from {symbol}",
        partial(igp.CrystalParameters.from_wyckoff, symbol, sites),
        partial(truths.lowest_cell, atoms, 0.0, False),
        CELL_TOLERANCE * len(atoms),
    )


def gamma_surface(name, layers, flexible):
    return Problem(
        kind_of("Stacking", flexible),
        name,
        partial(igp.Stacking, layers, flexible=flexible),
        lambda: [truths.fault_energy(layers, shift, flexible) for shift in PROBES],
        BARRIER_TOLERANCE,
        probed_surface,
    )


def best_stacking(name, layers):
    def energy(x):
        return truths.energy(truths.slid(layers, x[:2], lift=x[2] - 0.5))

    space = partial(igp.Stacking, layers, gap=True)
    truth = partial(truths.scanned_minimum, energy, 3)
    return Problem(kind_of("Stacking", False), name, space, truth, SITE_TOLERANCE)


def plain_group(symbol, metal, face, guest, height, explores=False):
    """An adatom at a fixed height, as a bare function whose origin is over a surface atom."""
    host = slab(metal, face, (1, 1, 2))
    a, b = host.cell[:2]
    axes = np.array([a, b - a if face == "111" else b])  # a hexagonal group's are 120° apart

    def energy(x):
        return truths.energy(host + Atom(guest, host.positions[-1] + x @ axes + [0, 0, height]))

    def truth():
        return [energy(x) for x in PROBES] if explores else truths.scanned_minimum(energy, 2)

    return Problem(
        "Plain group",
        f"{symbol}, {guest} over {metal}({face})",
        partial(igp.wallpaper_group, symbol),
        truth,
        BARRIER_TOLERANCE,
        probed_surface if explores else best_value,
        energy,
    )


def _problems():
    yield site("Ag(111)", surface("Ag", "111"), "N", False)
    yield site("Pd(100)", surface("Pd", "100"), "Au", False)
    yield site("Ni(110)", surface("Ni", "110"), "C", False)
    yield site("Au(211)", surface("Au", "211", (3, 1, 2)), "Ni", False)
    yield site("Pd(111) with Ag", surface("Pd", "111", dopant="Ag"), "O", False)
    yield site("Pd(111)", surface("Pd", "111"), "Ag", True)
    yield site("Ni(100)", surface("Ni", "100"), "N", True)
    yield site("Ag(110)", surface("Ag", "110"), "Pt", True)
    yield site("Pd(211)", surface("Pd", "211", (3, 2, 2)), "O", True)
    yield site("Au(100) with Ni", surface("Au", "100", dopant="Ni"), "Cu", True)
    yield surface_diffusion("Ag", "100", "Ni", False)
    yield surface_diffusion("Au", "111", "Pd", False)
    yield surface_diffusion("Pd", "110", "Cu", False)
    yield surface_diffusion("Ni", "100", "Ag", True)
    yield surface_diffusion("Pd", "111", "Ni", True)
    yield surface_diffusion("Pt", "100", "Au", True)

    yield site("Ag", fcc("Ag", 2), "N", False)
    yield site("hcp Pt", hcp("Pt").repeat((2, 2, 1)), "C", False)
    yield site("Pd3Ag", l12("Pd", "Ag"), "O", False)
    yield site("AuPd", l10("Au", "Pd").repeat((2, 2, 1)), "H", False)
    yield site("Au", fcc("Au", 2), "C", True)
    yield site("Pt", fcc("Pt", 2), "N", True)
    yield site("Ag3Pt", l12("Ag", "Pt"), "O", True)
    yield site("hcp Ag", hcp("Ag").repeat((2, 2, 1)), "H", True)
    yield bulk_diffusion("Au", "N", False)
    yield bulk_diffusion("Pt", "O", False)
    yield bulk_diffusion("Ag", "C", True)
    yield bulk_diffusion("Pd", "N", True)

    yield vacancy("Ag", fcc("Ag", 2), "Ag")
    yield vacancy("hcp Pd", hcp("Pd").repeat((2, 2, 1)), "Pd")
    yield vacancy("Pt3Ni", l12("Pt", "Ni").repeat((2, 1, 1)), "Pt")
    yield vacancy("AgPd", l10("Ag", "Pd").repeat((2, 2, 1)), "Pd")
    yield vacancy_diffusion("Pd")
    yield vacancy_diffusion("Au")
    yield vacancy_diffusion("Al")

    yield adatom_hop("Ag", "100", "Au")
    yield adatom_hop("Ni", "111", "Pt")
    yield adatom_hop("Pd", "110", "Ni")
    yield adatom_hop("Pt", "100", "Ag")
    yield hop("a vacancy in Pt", vacancy_ends(fcc("Pt", 2)))
    yield hop("a vacancy in Ag", vacancy_ends(fcc("Ag", 2)))

    yield cell("hcp Ag", hcp("Ag"), False)
    yield cell("NiPt", l10("Ni", "Pt"), False)
    yield cell("Au3Cu", l12("Au", "Cu"), False)
    yield cell("hcp Pd", hcp("Pd"), False, pressure=10)
    yield wyckoff(l12("Pd", "Al"), "Pm-3m", {"Al": "1a", "Pd": "3c"})
    yield wyckoff(hcp("Pt"), "P63/mmc", {"Pt": "2c"})
    yield cell("bcc Ag", bulk("Ag", "bcc", a=3.23, cubic=True), True)
    yield cell("fcc Pd", fcc("Pd"), True, pressure=5)
    yield cell("AuNi", l10("Au", "Ni"), True)
    yield cell("hcp Au", hcp("Au"), True)

    basal = hcp0001("Pd", (1, 1, 4), a=2.74, c=4.48, vacuum=6)
    yield gamma_surface("Ag(111)", slab("Ag", "111", (1, 1, 4)), False)
    yield gamma_surface("Pd(100)", slab("Pd", "100", (1, 1, 4)), False)
    yield gamma_surface("hcp Pd(0001)", basal, False)
    yield gamma_surface("Au(111)", slab("Au", "111", (1, 1, 4)), True)
    yield gamma_surface("Ni(100)", slab("Ni", "100", (1, 1, 4)), True)
    yield gamma_surface("Ag(110)", slab("Ag", "110", (1, 1, 6)), True)
    yield best_stacking("Pd(111)", slab("Pd", "111", (1, 1, 4)))
    yield best_stacking("Au(110)", slab("Au", "110", (1, 1, 4)))

    yield plain_group("p4mm", "Ag", "100", "N", 1.8)
    yield plain_group("p3m1", "Pd", "111", "Au", 2.3)
    yield plain_group("p2mm", "Ni", "110", "O", 1.6)
    yield plain_group("p3m1", "Au", "111", "Ni", 2.3, explores=True)
    yield plain_group("p4mm", "Pt", "100", "Ag", 2.4, explores=True)


PROBLEMS = {problem.title: problem for problem in _problems()}
