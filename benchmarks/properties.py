"""Crystal parameters from a property that is no energy: against stock BoTorch."""

from functools import partial

import numpy as np
import torch
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import invariant_gp as igp
from benchmarks.common import chosen, gain_row, kept, main, publish

SEEDS, BUDGET = 5, 40
INDICES = np.indices((9, 9, 9)).reshape(3, -1).T - 4
RESOLUTION, PEAK_WIDTH = 0.5, 0.03  # the largest 1 / d that is measured, and a powder's broadening


def intensities(atoms):
    """`1 / d` and `|F|^2` of each reflection, for point atoms with a Debye-Waller factor."""
    indices = INDICES[INDICES.any(1)]
    lengths = np.linalg.norm(indices @ atoms.cell.reciprocal(), axis=1)
    factors = np.exp(2j * np.pi * indices @ atoms.get_scaled_positions().T) @ atoms.numbers
    return lengths, np.abs(factors) ** 2 * np.exp(-4 * lengths**2)


def powder_misfit(truth, atoms):
    """The squared difference of two powder patterns, whose peaks move with the cell."""

    def pattern(crystal):
        lengths, heights = intensities(crystal)
        offsets = np.linspace(0.1, 1.5 * RESOLUTION, 200)[:, None] - lengths
        return np.exp(-((offsets / PEAK_WIDTH) ** 2) / 2) @ heights

    return float(((pattern(atoms) - pattern(truth)) ** 2).sum() / (pattern(truth) ** 2).sum())


def intensity_misfit(truth, atoms):
    """The same for indexed reflections, once the cell is known."""
    (lengths, measured), calculated = intensities(truth), intensities(atoms)[1]
    seen = lengths < RESOLUTION
    return float(((calculated - measured)[seen] ** 2).sum() / (measured[seen] ** 2).sum())


def band_gap_misfit(atoms):
    """How far selenium's gap and valence width are from 1.9 and 5.5 eV, in p-orbital tight binding.

    The hopping integrals are Harrison's: 2.22 and -0.63 times `hbar^2 / (m d^2)`.
    """
    first, second, lengths, vectors = neighbor_list("ijdD", atoms, 4.5)
    along = np.einsum("pi,pj->pij", vectors, vectors) / lengths[:, None, None] ** 2
    strengths = 7.62 / lengths**2 / (1 + np.exp((lengths - 3.3) / 0.3))
    blocks = strengths[:, None, None] * (2.85 * along - 0.63 * np.eye(3))
    k = 2 * np.pi * np.indices((6, 6, 4)).reshape(3, -1).T / [6, 6, 4] @ atoms.cell.reciprocal()
    hamiltonians = np.zeros((3, 3, len(k), 3, 3), dtype=complex)
    phases = np.exp(1j * vectors @ k.T)[..., None, None]
    np.add.at(hamiltonians, (first, second), phases * blocks[:, None])
    levels = np.linalg.eigvalsh(hamiltonians.transpose(2, 0, 3, 1, 4).reshape(-1, 9, 9))
    gap, width = levels[:, 6].min() - levels[:, 5].max(), levels[:, 5].max() - levels.min()
    return float((gap - 1.9) ** 2 + (width - 5.5) ** 2)


def made(symbols, sites, number, *lengths):
    return crystal(symbols, sites, spacegroup=number, cellpar=[*lengths, 90, 90, 90])


def wyckoff(symbol, sites, spread=0.0, **lengths):
    """A prototype whose lengths are known to some share, and its atoms' positions not at all."""
    bounds = {n: ((1 - 0.6 * spread) * v, (1 + spread) * v) for n, v in lengths.items()}
    return igp.CrystalParameters.from_wyckoff(symbol, sites, bounds=bounds)


def rutile():
    truth = made("TiO", [(0, 0, 0), (0.305, 0.305, 0)], 136, 4.59, 4.59, 2.96)
    space = wyckoff("P42/mnm", {"Ti": "2a", "O": "4f"}, 0.15, a=4.59, c=2.96)
    return space, partial(powder_misfit, truth)


def marcasite():
    truth = made("FeS", [(0, 0, 0), (0.2, 0.378, 0)], 58, 4.44, 5.42, 3.39)
    space = wyckoff("Pnnm", {"Fe": "2a", "S": "4g"}, a=4.44, b=5.42, c=3.39)
    return space, partial(intensity_misfit, truth)


def selenium():
    return wyckoff("P3_121", {"Se": "3a"}, 0.2, a=4.37, c=4.96), band_gap_misfit


def cotunnite():
    sites = [(0.261, 0.25, 0.095), (0.857, 0.25, 0.074), (0.477, 0.25, 0.837)]
    truth = made("PbClCl", sites, 62, 7.62, 4.53, 9.04)
    space = wyckoff("Pnma", {"Pb": "4c", "Cl": ["4c", "4c"]}, a=7.62, b=4.53, c=9.04)
    return space, partial(intensity_misfit, truth)


TUNING = {"Rutile from its powder pattern": rutile}
HELD_OUT = {
    "Marcasite from its intensities": marcasite,
    "Selenium from its band gap and width": selenium,
    "PbCl2 from its intensities": cotunnite,
}
PROBLEMS = TUNING | HELD_OUT


def ours(problem, seed):
    space, objective = PROBLEMS[problem]()
    return igp.minimize(objective, space, BUDGET, seed, energy=False).history["best"].tolist()


def stock(problem, seed, warp):
    """`SingleTaskGP` with log expected improvement. It too never evaluates a collision."""
    space, objective = PROBLEMS[problem]()
    torch.manual_seed(seed)

    def value(u):
        return objective(space.atoms(space.decode(space._from_cube(u[None])[0])))

    def clear(points):
        return points[space.clearance(space._from_cube(points)) >= 0]

    pool = clear(torch.quasirandom.SobolEngine(space.dim, True, seed).draw(4096).double())
    X = pool[: space.dim + 2]
    values = list(map(value, X))
    bounds = torch.tensor([[0.0], [1.0]]).double().expand(2, space.dim)
    while len(values) < BUDGET:
        Y = -WARPS[warp](torch.tensor(values, dtype=torch.float64))[:, None]
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        score = LogExpectedImprovement(model, Y.max())
        peaks, _ = optimize_acqf(score, bounds, 1, 8, 512, return_best_only=False)
        candidates = torch.cat([clear(peaks[:, 0]), pool])
        X = torch.cat([X, candidates[score(candidates[:, None]).argmax()][None]])
        values.append(value(X[-1]))
    return np.minimum.accumulate(values).tolist()


WARPS = {"values": torch.clone, "logarithms": torch.log}


def compute(quick):
    for problem in chosen(PROBLEMS, quick):
        for seed in range(1 if quick else SEEDS):
            kept("properties", problem, "ours", seed, compute=partial(ours, problem, seed))
            for warp in WARPS:
                kept("properties", problem, warp, seed, compute=partial(stock, problem, seed, warp))


def median_curve(problem, method):
    runs = [run for seed in range(SEEDS) if (run := kept("properties", problem, method, seed))]
    return np.median(runs, 0) if runs else None


def report():
    rows, gains = [], {}
    for problem in PROBLEMS:
        if (own := median_curve(problem, "ours")) is None:
            continue
        curves = {warp: median_curve(problem, warp) for warp in WARPS}
        peer = min(curves.values(), key=lambda curve: curve[-1])
        common = max(own[-1], peer[-1])
        calls = [1 + int(np.argmax(curve <= common)) for curve in (own, peer)]
        gains[problem] = calls[1] / calls[0]
        name, ends = problem + "*" * (problem in HELD_OUT), [own, *curves.values()]
        cells = [f"{curve[-1]:.1e}" for curve in ends]
        rows.append([name, PROBLEMS[problem]()[0].dim, *cells, "{} against {}".format(*calls)])
    header = ["Problem", "Parameters", "Ours", "BoTorch", "On logarithms", "Calls to one value"]
    rows.append(gain_row(gains, HELD_OUT, len(header), "the better peer"))
    publish("properties", header, rows)


if __name__ == "__main__":
    main(compute, report)
