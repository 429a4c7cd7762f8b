"""Objectives for the optimisation benchmark. Each takes the space's encoded columns."""

from functools import cache

import numpy as np
from ase import Atom, Atoms
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from scipy import ndimage

import invariant_gp as igp
from benchmarks.common import real_field

CAP = 100.0  # eV; stands in for colliding atoms, whose energy may overflow


def energy(atoms):
    atoms.calc = EMT()
    with np.errstate(all="ignore"):
        return np.nan_to_num(atoms.get_potential_energy(), nan=np.inf)


def adsorbate():
    surface = fcc111("Pt", (1, 1, 3), vacuum=8.0, periodic=True)
    slab = surface.repeat((2, 2, 1))
    clean, top = energy(slab), slab.positions[:, 2].max()

    def objective(x):
        position = [*(x[:2] @ surface.cell[:2, :2]), top + x[2]]
        return min(energy(slab + Atom("O", position)) - clean, CAP)

    group = igp.CrystalGroup.from_surface(surface)
    return igp.Space(site=group, height=igp.Real(0.6, 2.6)), objective


def interstitial():
    metal = bulk("Au", "fcc", a=4.08)
    host = metal.repeat(3)
    clean = energy(host)

    def objective(x):
        return min(energy(host + Atom("Cu", x @ metal.cell)) - clean, CAP)

    return igp.Space(site=igp.CrystalGroup.from_structure(metal)), objective


def compound():
    """AuCu2 of the MoSi2 type: gold on 2a and copper on 4e of I4/mmm."""

    def objective(x):
        z, a, c = x
        sites = np.array([[0, 0, 0], [0, 0, z], [0, 0, -z]])
        positions = np.vstack([sites, sites + 0.5])
        atoms = Atoms("AuCu2AuCu2", scaled_positions=positions, cell=[a, a, c], pbc=True)
        return min(energy(atoms) / 6, CAP)

    copper = igp.Site(igp.space_group("I4/mmm", (3, 3, 10, 90, 90, 90)), "0, 0, z")
    return igp.Space(copper=copper, a=igp.Real(2.4, 3.6), c=igp.Real(7, 13)), objective


def field_maximum(name):
    field = real_field(name)
    spline = ndimage.spline_filter(field.values.numpy(), mode="grid-wrap")

    def objective(x):
        nodes = (x * spline.shape)[:, None]
        return -ndimage.map_coordinates(spline, nodes, mode="grid-wrap", prefilter=False)[0]

    return igp.Space(site=field.group), objective


PROBLEMS = {
    "O on Pt(111), with height": cache(adsorbate),
    "Cu interstitial in Au": cache(interstitial),
    "AuCu2: a, c and z": cache(compound),
    "Si density maximum": cache(lambda: field_maximum("Si")),
    "graphite ELF maximum": cache(lambda: field_maximum("graphite")),
    "GaN potential maximum": cache(lambda: field_maximum("GaN")),
}
