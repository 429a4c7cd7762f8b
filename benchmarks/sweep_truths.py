"""The sweep's true answers, in eV on EMT. They come from ASE and SciPy, and not from our code."""

import itertools

import numpy as np
from ase import Atom
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixedLine, FixedPlane, FixSymmetry
from ase.filters import FrechetCellFilter
from ase.mep import NEB
from ase.optimize import BFGS
from ase.units import GPa
from scipy.optimize import minimize, minimize_scalar

FMAX = 0.01  # eV/Å; a fifth of what the searches stop at
RATTLE = 0.03  # Å; takes a start off any mirror plane
SITE_STARTS = 16
CELL_STARTS = 4
START_HEIGHT = 1.5  # Å above the highest atom
START_CLEARANCE = 1.3  # Å; an interstitial starts no nearer to an atom
SCAN_POINTS = 400


def energy(atoms):
    return EMT().get_potential_energy(atoms)


def relaxed(atoms, rattle=RATTLE, seed=0):
    atoms = atoms.copy()
    atoms.rattle(rattle, seed=seed)
    atoms.calc = EMT()
    BFGS(atoms, logfile=None).run(FMAX, steps=200)
    return atoms


def with_guest(host, guest, place, flexible):
    atoms = host + Atom(guest, place)
    if not flexible:
        atoms.constraints = [FixAtoms(range(len(host)))]
    return atoms


def random_sites(host):
    """Cartesian places above a slab, or in the voids of a crystal."""
    random = np.random.default_rng(0)
    while True:
        place = random.random(3) @ host.cell
        if not host.pbc[2]:
            place[2] = host.positions[:, 2].max() + START_HEIGHT
        distances = (host + Atom("H", place)).get_distances(-1, range(len(host)), mic=True)
        if distances.min() > START_CLEARANCE:
            yield place


def lowest_site(host, guest, flexible):
    places = itertools.islice(random_sites(host), SITE_STARTS)
    starts = (with_guest(host, guest, place, flexible) for place in places)
    return min(relaxed(start).get_potential_energy() for start in starts)


def lowest_vacancy(host, element):
    everyone = np.arange(len(host))
    starts = (host[everyone != atom] for atom in everyone[host.symbols == element])
    return min(relaxed(start, seed=n).get_potential_energy() for n, start in enumerate(starts))


def band_energies(initial, final):
    """The energies of the first end, the top and the last end of a climbing-image band."""
    first, last = relaxed(initial, rattle=0), relaxed(final, rattle=0)
    images = [first, *(first.copy() for _ in range(3)), last]
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate(apply_constraint=True)
    for number, image in enumerate(images[1:-1]):
        image.rattle(RATTLE, seed=number)
        image.calc = EMT()
    if not BFGS(band, logfile=None, maxstep=0.1).run(FMAX, steps=300):
        raise RuntimeError("The band that gives the true barrier has not converged.")
    energies = [image.get_potential_energy() for image in images]
    return energies[0], max(energies), energies[-1]


def barrier(initial, final):
    first, top, _ = band_energies(initial, final)
    return top - first


def diffusion_barrier(routes):
    """The lowest top above the lowest site, of pairs of ends that each cross the crystal."""
    firsts, tops, lasts = zip(*(band_energies(*ends) for ends in routes), strict=True)
    return min(tops) - min(firsts + lasts)


def window_barrier(octahedral, tetrahedral):
    """The top between an fcc crystal's two voids, above the lower. A band would not settle on it.

    The guest and the three atoms of the window between the voids are held in their planes.
    """
    step = tetrahedral.positions[-1] - octahedral.positions[-1]

    def at(share):
        atoms = octahedral.copy()
        atoms.positions[-1] += share * step
        return atoms

    held = at(2 / 3).get_distances(-1, range(len(octahedral)), mic=True).argsort()[:4]

    def depth(share):
        atoms = at(share)
        atoms.constraints = [*atoms.constraints, FixedPlane(held, step)]
        return -relaxed(atoms).get_potential_energy()

    top = -minimize_scalar(depth, bounds=(0.5, 0.95), options={"xatol": 0.005}).fun
    return top - min(relaxed(end).get_potential_energy() for end in (octahedral, tetrahedral))


def lowest_cell(crystal, pressure, flexible):
    """The least enthalpy from strained starts, which keep the symmetry unless `flexible`."""
    random, enthalpies = np.random.default_rng(0), []
    for seed in range(CELL_STARTS):
        atoms = crystal.copy()
        if not flexible:
            atoms.constraints = [FixSymmetry(atoms)]
        strain = random.normal(0, 0.02, (3, 3))
        atoms.set_cell(atoms.cell @ (np.eye(3) + (strain + strain.T) / 2), scale_atoms=True)
        atoms.rattle(RATTLE, seed=seed)
        atoms.calc = EMT()
        cell = FrechetCellFilter(atoms, scalar_pressure=pressure * GPa)
        BFGS(cell, logfile=None, maxstep=0.1).run(FMAX / 5, steps=200)
        enthalpies.append(atoms.get_potential_energy() + pressure * GPa * atoms.get_volume())
    return min(enthalpies)


def slid(slab, shift, lift=0.0):
    """With the upper half shifted by fractions of the cell, and lifted by a length in Å."""
    atoms = slab.copy()
    is_upper = atoms.positions[:, 2] > atoms.positions[:, 2].mean()
    atoms.positions[is_upper] += np.asarray(shift) @ atoms.cell[:2] + [0, 0, lift]
    return atoms


def fault_energy(slab, shift, flexible):
    atoms = slid(slab, shift)
    if not flexible:
        return energy(atoms)
    atoms.constraints = [FixedLine(range(len(atoms)), [0, 0, 1])]
    return relaxed(atoms).get_potential_energy()


def scanned_minimum(function, dim):
    """The least value on a grid over the unit cell, polished by Nelder and Mead's method."""
    count = round(SCAN_POINTS ** (1 / dim))
    grid = (np.array(list(np.ndindex(*[count] * dim))) + 0.5) / count
    starts = grid[np.argsort([function(point) for point in grid])[:3]]
    options = {"xatol": 1e-3, "fatol": 1e-4}
    return min(minimize(function, x, method="Nelder-Mead", options=options).fun for x in starts)
