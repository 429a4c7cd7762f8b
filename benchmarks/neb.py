"""The peers that find a barrier between two relaxed ends: ASE's climbing image, and ML-NEB."""

import contextlib
import io
import tempfile

import numpy as np
from ase.mep import NEB
from ase.optimize import BFGS, FIRE

from benchmarks.searchers import Counted

FMAX, FAILED = 0.05, 1e9
ML_NEB_SECONDS = 150  # its training grows with the cube of its calculations, and is cut short


def calculated(atoms, calculator):
    atoms = atoms.copy()
    atoms.calc = Counted(calculator)
    atoms.get_forces()
    return atoms


def relaxed(atoms, calculator, force):
    atoms = calculated(atoms, calculator)
    BFGS(atoms, logfile=None).run(force, steps=200)
    return atoms


def _band(initial, final, calculator, count, optimizer, steps, rattle=0.0):
    images = [initial.copy() for _ in range(count + 1)] + [final.copy()]
    path = NEB(images, climb=True, method="improvedtangent")
    path.interpolate("idpp", mic=True, apply_constraint=True)
    for number, image in enumerate(images):
        image.calc = Counted(calculator)
        if 0 < number <= count:
            image.rattle(rattle, seed=number)
    return images, optimizer(path, logfile=None, maxstep=0.1).run(FMAX, steps=steps)


def climbing_band(initial, final, calculator, count, optimizer):
    """The calculations of `count` inner images, from an IDPP start, and the barrier."""
    images, has_converged = _band(initial, final, calculator, count, optimizer, 80)
    energies = [image.get_potential_energy() for image in images]
    calls = sum(image.calc.calls for image in images[1:-1])
    return calls, max(energies) - energies[0] if has_converged else FAILED


def true_barrier(initial, final, calculator):
    """A band of five images, rattled off any mirror. Sella finishes its top, if that stays near."""
    from sella import Sella

    images, _ = _band(initial, final, calculator, 5, FIRE, 120, rattle=0.05)
    calls, energies = (
        sum(a.calc.calls for a in images[1:-1]),
        [a.get_potential_energy() for a in images],
    )
    top = images[np.argmax(energies)]
    top.rattle(0.03, seed=0)  # the band's top may be a second-order saddle
    has_converged = Sella(top, logfile=None).run(0.01, steps=80)
    is_same_saddle = has_converged and abs(top.get_potential_energy() - max(energies)) < 0.1
    return calls, (top.get_potential_energy() if is_same_saddle else max(energies)) - energies[0]


def ml_neb(initial, final, calculator, distances):
    """CatLearn's calculations and barrier, with a GP on positions or on inverse distances."""
    from catlearn.activelearning.mlneb import MLNEB
    from catlearn.regression.gp.fingerprint import Cartesian
    from catlearn.structures.neb.orgneb import OriginalNEB

    # CatLearn gives its forces as the gradient, as an older ASE wanted. Ours would walk uphill.
    OriginalNEB.get_gradient = lambda band: -band.get_forces().ravel()

    ends = [calculated(atoms, calculator) for atoms in (initial, final)]
    counted = Counted(calculator, seconds=ML_NEB_SECONDS)
    features = None if distances else Cartesian(use_derivatives=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        search = MLNEB(
            *ends,
            ase_calc=counted,
            n_images=9,
            neb_interpolation="idpp",
            unc_convergence=0.05,
            default_mlcalc_kwargs={"fp": features},
            to_save_mlcalc=False,
            save_memory=True,  # a golden-section search of its length scale, in place of a grid
        )
        try:
            search.run(fmax=FMAX, max_unc=0.3, steps=100, ml_steps=200)
        except TimeoutError:
            return counted.calls, FAILED
        energies = [image.get_potential_energy() for image in search.get_structures()]
    return counted.calls, float(max(energies) - energies[0]) if search.converged() else FAILED
