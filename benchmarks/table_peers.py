"""What a user can fit to a table of crystals today: trees and GPs on matminer and SOAP features.

A peer is made from a problem's features. Its `fit` takes rows and their values, and its `predict`
gives other rows' means and deviations. A GP also has `noise`, the deviation of its noise.
"""

import time
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from dscribe.descriptors import SOAP
from gpytorch.mlls import ExactMarginalLogLikelihood
from lightgbm import LGBMRegressor
from matminer.featurizers.composition import ElementProperty, Stoichiometry, ValenceOrbital
from matminer.featurizers.site import CrystalNNFingerprint
from matminer.featurizers.structure import DensityFeatures, GlobalSymmetryFeatures
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import euclidean_distances
from sklearn.model_selection import GridSearchCV

from benchmarks.common import RESULTS, kept, quieten
from benchmarks.table_problems import (
    CALLS,
    PROBLEMS,
    SEEDS,
    SIZES,
    best_found,
    first_rows,
    load,
    screening_pool,
    split,
)

LARGE_ITERATIONS, WARM_ITERATIONS = 80, 30  # BoTorch's, on 800 rows and at each further call
COMPOSITION = ElementProperty.from_preset("magpie"), Stoichiometry(), ValenceOrbital()
STRUCTURE = (
    DensityFeatures(["density", "vpa"]),
    DensityFeatures(["packing fraction"]),  # alone, since it fails on a noble gas
    GlobalSymmetryFeatures(
        ["spacegroup_num", "crystal_system_int", "is_centrosymmetric", "n_symmetry_ops"]
    ),
)
SITE = CrystalNNFingerprint.from_preset("ops")
SOAP_SETTINGS = {"r_cut": 5, "n_max": 4, "l_max": 3, "sigma": 0.5, "average": "outer"}
SOAP_SETTINGS |= {"periodic": True, "weighting": {"function": "poly", "r0": 5, "c": 1, "m": 1}}


def attempted(featurizer, *arguments):
    """The features, or NaN where matminer fails."""
    try:
        return featurizer.featurize(*arguments)
    except (TypeError, ValueError, RuntimeError):
        return [np.nan] * len(featurizer.feature_labels())


def global_features(structure):
    parts = [attempted(featurizer, structure.composition) for featurizer in COMPOSITION]
    parts += [attempted(featurizer, structure) for featurizer in STRUCTURE]
    return np.concatenate([*parts, [min(structure.get_neighbor_list(6.0)[3], default=6.0)]])


def local_features(structure):
    """`SiteStatsFingerprint`'s mean and deviation, from one site of each orbit to save time."""
    orbits = SpacegroupAnalyzer(structure).get_symmetry_dataset().equivalent_atoms
    sites, counts = np.unique(orbits, return_counts=True)
    rows = np.repeat([attempted(SITE, structure, int(site)) for site in sites], counts, 0)
    return np.concatenate([rows.mean(0), rows.std(0)])


def stored(problem, name, compute):
    """An array for the problem's table, computed once. Its seconds for each crystal are kept."""
    file = PROBLEMS[problem].file
    path = RESULTS / "tables" / "features" / f"{file}.{name}.npy"
    if not path.exists():
        structures, started = load(problem)[0], time.process_time()
        array = np.array(compute(structures), float)
        seconds = (time.process_time() - started) / len(structures)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, array)
        kept("tables", "featurising", file, name, compute=lambda: seconds)
    return np.load(path)


@cache
def matminer_features(problem):
    """Without constant columns, and with a column's median where a featuriser failed."""
    parts = {"global": global_features, "local": local_features}
    arrays = [stored(problem, name, lambda s, f=f: list(map(f, s))) for name, f in parts.items()]
    frame = pd.DataFrame(np.hstack(arrays))
    return frame.fillna(frame.median()).loc[:, frame.std() > 1e-8].to_numpy()


def element_weights(element):
    sizes = float(element.melting_point or 300), float(element.molar_volume or 20)
    return (
        1,
        np.nan_to_num(element.X, nan=3),
        element.mendeleev_no,
        element.row,
        element.group,
        *sizes,
    )


def soap_distances(structures):
    """Squared, over their median: by "mu2" under each of seven weights, and by "mu1nu1"."""
    atoms = [structure.to_ase_atoms() for structure in structures]
    elements = sorted({element for s in structures for element in s.elements}, key=lambda e: e.Z)
    numbers, weights = [e.Z for e in elements], np.array(list(map(element_weights, elements)))

    def spectra(mode, weighting=None):
        compression = {"mode": mode, "species_weighting": weighting}
        return SOAP(species=numbers, compression=compression, **SOAP_SETTINGS).create(atoms)

    columns = (weights / weights.mean(0)).T
    weighted = np.hstack([spectra("mu2", dict(zip(numbers, c, strict=True))) for c in columns])
    parts = weighted, spectra("mu1nu1")
    squares = [euclidean_distances(np.sign(p) * np.abs(p) ** 0.5, squared=True) for p in parts]
    return [square / np.median(square) for square in squares]


@cache
def soap_features(problem):
    return stored(problem, "soap", soap_distances)


class Forest:
    """The deviation is the spread of the trees."""

    noise = None

    def __init__(self, problem, seed, screening):
        self.X = matminer_features(problem)
        trees = 100 if screening else 200
        self.model = RandomForestRegressor(trees, max_features=1 / 3, random_state=seed)

    def fit(self, rows, values):
        self.model.fit(self.X[rows], values)

    def predict(self, rows):
        X = self.X[rows].astype(np.float32)
        votes = np.array([tree.predict(X, check_input=False) for tree in self.model.estimators_])
        return votes.mean(0), votes.std(0)


class BoostedTrees:
    """LightGBM, with a search of its settings. It screens by an upper quantile."""

    noise = None

    def __init__(self, problem, seed, screening):
        self.X = matminer_features(problem)
        settings = {"colsample_bytree": 0.25, "max_bin": 63, "min_data_in_bin": 1}
        settings |= {"random_state": seed, "n_jobs": 1, "verbose": -1}
        if screening:
            settings |= {"objective": "quantile", "alpha": 0.75}
            self.model = LGBMRegressor(num_leaves=6, min_child_samples=2, **settings)
        else:
            trees = LGBMRegressor(
                n_estimators=500, learning_rate=0.05, min_child_samples=4, **settings
            )
            grid = {"num_leaves": [4, 16], "extra_trees": [False, True]}
            self.model = GridSearchCV(trees, grid, scoring="neg_mean_absolute_error", cv=3)

    def fit(self, rows, values):
        self.model.fit(self.X[rows], values)

    def predict(self, rows):
        return self.model.predict(self.X[rows]), None


class StockGP:
    """`SingleTaskGP`, normalised to the table's ranges. Each fit starts from the one before."""

    def __init__(self, problem, seed, screening):
        torch.manual_seed(seed)
        self.X, self.model = torch.tensor(matminer_features(problem)), None

    def fit(self, rows, values):
        scaling = Normalize(self.X.shape[1], bounds=torch.stack(self.X.aminmax(dim=0)))
        model = SingleTaskGP(self.X[rows], torch.tensor(values[:, None]), input_transform=scaling)
        options = {"maxiter": LARGE_ITERATIONS} if len(rows) > min(SIZES) else {}
        if self.model is not None:
            model.load_state_dict(dict(self.model.named_parameters()), strict=False)
            options = {"maxiter": WARM_ITERATIONS}
        likelihood = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(likelihood, optimizer_kwargs={"options": options})
        self.model = model
        self.noise = (model.likelihood.noise.sqrt() * model.outcome_transform.stdvs).item()

    @torch.no_grad()
    def predict(self, rows):
        posterior = self.model.posterior(self.X[rows])
        return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()


class SoapGP:
    """Matern 3/2 on a mixture of the two SOAP distances, at the likeliest settings of a grid."""

    def __init__(self, problem, seed, screening):
        self.squares = soap_features(problem)

    def kernel(self, first, second, share, length):
        weighted, resolved = (square[np.ix_(first, second)] for square in self.squares)
        distances = np.sqrt(share * weighted + (1 - share) * resolved) / length
        return (1 + distances) * np.exp(-distances)

    def fit(self, rows, values):
        self.rows, self.mean, least = rows, values.mean(), np.inf
        for settings in product((0.1, 0.5, 0.9, 1.0), 2.0 ** np.arange(-2, 6)):
            levels, vectors = np.linalg.eigh(self.kernel(rows, rows, *settings))
            parts = vectors.T @ (values - self.mean)
            for ratio in np.logspace(-6, 1, 29):
                variance = np.mean(parts**2 / (levels + ratio))
                cost = np.log(variance * (levels + ratio)).sum()
                if cost < least:
                    least, self.settings, self.variance = cost, settings, variance
                    self.root = vectors / np.sqrt(levels + ratio)
                    self.noise = np.sqrt(variance * ratio)
        self.whitened = (values - self.mean) @ self.root

    def predict(self, rows):
        cross = self.kernel(rows, self.rows, *self.settings) @ self.root
        unexplained = (1 - (cross**2).sum(1)).clip(0)
        return self.mean + cross @ self.whitened, np.sqrt(self.variance * unexplained)


PEERS = {"Forest": Forest, "Boosted trees": BoostedTrees, "BoTorch": StockGP, "SOAP GP": SoapGP}


def errors(problem, peer, size, seed):
    """The mean absolute error, the fit's seconds, and for a GP the share in its 95% interval."""

    def compute():
        values, model = load(problem)[1], PEERS[peer](problem, seed, screening=False)
        train, test = split(len(values), size, seed)
        started = time.process_time()
        model.fit(train, values[train])
        seconds = time.process_time() - started
        means, deviations = model.predict(test)
        misses = np.abs(means - values[test])
        result = {"mae": misses.mean(), "seconds": seconds}
        if model.noise is not None:
            result["coverage"] = np.mean(misses <= 1.96 * np.hypot(deviations, model.noise))
        return result

    return kept("tables", "errors", problem, peer, size, seed, compute=compute)


def scores(means, deviations, best):
    """Log expected improvement, or without deviations the predictions themselves."""
    if deviations is None:
        return means
    deviations = deviations.clip(1e-9)
    return _log_ei_helper(torch.tensor((means - best) / deviations)).numpy() + np.log(deviations)


def screened(problem, peer, seed):
    """How many of the pool's best 2% are among 50 calls, the first ten of them random."""

    def compute():
        pool, sign = screening_pool(problem)
        gains, model = sign * load(problem)[1][pool], PEERS[peer](problem, seed, screening=True)
        called = list(first_rows(len(pool), seed))
        while len(called) < CALLS:
            model.fit(pool[called], gains[called])
            rest = np.setdiff1d(np.arange(len(pool)), called)
            called.append(rest[scores(*model.predict(pool[rest]), gains[called].max()).argmax()])
        return best_found(gains, called)

    return kept("tables", "screened", problem, peer, seed, compute=compute)


def featurising_seconds(problem):
    """For each crystal: matminer's "global" and "local" features, and "soap" with its distances."""
    matminer_features(problem)
    soap_features(problem)
    file = PROBLEMS[problem].file
    return {name: kept("tables", "featurising", file, name) for name in ("global", "local", "soap")}


if __name__ == "__main__":
    quieten()
    for key in product(PROBLEMS, PEERS, SIZES, SEEDS):
        errors(*key)
    for key in product(PROBLEMS, PEERS, SEEDS):
        screened(*key)
