"""Structures to search, each with its calculator.

CHGNet stands in for DFT: its landscapes are realistic, but they are not the truth.
"""

import contextlib
import io
import warnings
from functools import cache

from ase import Atoms
from ase.build import bulk, fcc100, fcc110, fcc111, fcc211, molecule, mx2, surface
from ase.calculators.emt import EMT
from ase.spacegroup import crystal

import invariant_gp as igp


@cache
def chgnet():
    from chgnet.model import CHGNet
    from chgnet.model.dynamics import CHGNetCalculator

    warnings.filterwarnings("ignore", module="chgnet")
    with contextlib.redirect_stdout(io.StringIO()):
        model = CHGNet.load(model_name="0.3.0", use_device="cpu")
        return CHGNetCalculator(model, use_device="cpu", on_isolated_atoms="ignore")


@cache
def sevennet():
    from sevenn.calculator import SevenNetCalculator

    with contextlib.redirect_stdout(io.StringIO()):
        return SevenNetCalculator("7net-0", device="cpu")


def rutile():
    sites = [(0, 0, 0), (0.305, 0.305, 0)]
    return crystal("TiO", sites, spacegroup=136, cellpar=[4.62, 4.62, 2.96, 90, 90, 90])


def quartz():
    sites = [(0.4697, 0, 1 / 3), (0.4135, 0.2669, 0.2142)]
    return crystal("SiO", sites, spacegroup=152, cellpar=[4.916, 4.916, 5.405, 90, 90, 120])


def slab(atoms, indices, layers, repeat=(1, 1, 1)):
    return surface(atoms, indices, layers, vacuum=8, periodic=True).repeat(repeat)


def rutile_110():
    """One stoichiometric layer with bridging oxygen on either side, twice as long along c."""
    cut = surface(rutile(), (1, 1, 0), 3, vacuum=8, periodic=True)
    heights = cut.positions[:, 2]
    titanium = sorted(set(heights[cut.numbers == 22].round(2)))
    kept = cut[(heights > titanium[1] - 1.5) & (heights < titanium[2] + 1.5)]
    kept.center(vacuum=8, axis=2)
    return kept.repeat((1, 2, 1))


def magnesia_100(cells=1):
    return slab(bulk("MgO", "rocksalt", a=4.24, cubic=True), (0, 0, 1), cells)


def molybdenite():
    layer = mx2("MoS2", size=(2, 2, 1), vacuum=8)
    layer.pbc = True
    return layer


def nickel_aluminide():
    sites = [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
    return Atoms("AlNi3", scaled_positions=sites, cell=[3.57] * 3, pbc=True)


def periodic(atoms):
    atoms.pbc = True
    return atoms


def wyckoff(symbol, sites, **lengths):
    """A prototype of which each length is known to about 20%, and no atom's position at all."""
    bounds = {name: (0.85 * length, 1.25 * length) for name, length in lengths.items()}
    return igp.CrystalParameters.from_wyckoff(symbol, sites, bounds=bounds)


# Each gives a space and a calculator. The defaults were chosen on the first half alone.
TUNING = {
    "O on Pt(111)": lambda: (igp.Adsorption(fcc111("Pt", (3, 3, 3), vacuum=8), "O"), EMT()),
    "O on Cu(211)": lambda: (igp.Adsorption(fcc211("Cu", (3, 3, 4), vacuum=8), "O"), EMT()),
    "CO on Cu(100)": lambda: (
        igp.Adsorption(fcc100("Cu", (3, 3, 3), vacuum=8), molecule("CO")),
        EMT(),
    ),
    "Li in rutile": lambda: (igp.Interstitial(rutile().repeat((1, 1, 2)), "Li"), chgnet()),
    "Li in quartz": lambda: (igp.Interstitial(quartz(), "Li"), chgnet()),
    "H on rutile(110)": lambda: (igp.Adsorption(rutile_110(), "H"), chgnet()),
    "AuCu2": lambda: (wyckoff("I4/mmm", {"Au": "2a", "Cu": "4e"}, a=2.9, c=10), EMT()),
    "Rutile": lambda: (wyckoff("P42/mnm", {"Ti": "2a", "O": "4f"}, a=4.6, c=3.0), chgnet()),
    "Marcasite": lambda: (wyckoff("Pnnm", {"Fe": "2a", "S": "4g"}, a=4.4, b=5.4, c=3.4), chgnet()),
}
HELD_OUT = {
    "N on Pt(532)": lambda: (
        igp.Adsorption(slab(bulk("Pt", cubic=True), (5, 3, 2), 10), "N"),
        EMT(),
    ),
    "Cu on Au(110)": lambda: (igp.Adsorption(fcc110("Au", (2, 3, 4), vacuum=8), "Cu"), EMT()),
    "C in Ni3Al": lambda: (igp.Interstitial(nickel_aluminide().repeat(2), "C"), EMT()),
    "H2O on MgO(100)": lambda: (igp.Adsorption(magnesia_100(), molecule("H2O")), chgnet()),
    "Na on MoS2": lambda: (igp.Adsorption(molybdenite(), "Na"), chgnet()),
    "H in ZnO": lambda: (
        igp.Interstitial(bulk("ZnO", "wurtzite", a=3.29, c=5.31, u=0.38).repeat((2, 2, 1)), "H"),
        chgnet(),
    ),
    "Al3Ni2": lambda: (wyckoff("P-3m1", {"Al": ["1a", "2d"], "Ni": "2d"}, a=4.0, c=4.9), EMT()),
    "Al2Cu": lambda: (wyckoff("I4/mcm", {"Cu": "4a", "Al": "8h"}, a=6.0, c=4.9), EMT()),
    "Quartz": lambda: (wyckoff("P3_121", {"Si": "3a", "O": "6c"}, a=4.9, c=5.4), chgnet()),
}
PROBLEMS = {name: cache(build) for name, build in (TUNING | HELD_OUT).items()}
