"""Scoring `fit`'s model on held-out orbits, beside two peers: a folded and a periodic GP."""

import statistics
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from invariant_gp.cli.output import progress
from invariant_gp.models.data import read_data
from invariant_gp.models.fitting import fit
from invariant_gp.models.outliers import find_outliers
from invariant_gp.scoring import fit_folded, fit_periodic, scores, split_by_orbit
from invariant_gp.symmetry.group import CrystalGroup

if TYPE_CHECKING:
    from invariant_gp.io.tables import Table

MAX_TEST_POINTS = 20_000  # held-out points that are scored; more would take longer to predict
# The peers are dense GPs, whose cost is cubic in the number of training points. Above this
# number, all models are compared on small training sets.
MAX_PEER_POINTS = 1000
SMALL_TRAINING_SIZE = 200  # points in each small training set
NUM_SMALL_SPLITS = 5  # the median is reported, since one small set's RMSE can be off severalfold
MODEL_LABELS = {
    "held_out": "invariant",
    "held_out_few": "invariant",
    "folded": "folded",
    "periodic": "periodic",
}


class Data(NamedTuple):
    """What a field or a table holds."""

    X: Tensor
    Y: Tensor
    group: CrystalGroup
    metadata: dict[str, Any]
    std: Tensor | None = None
    forces: Tensor | None = None
    table: "Table | None" = None

    @property
    def spread(self) -> float:
        """The values' standard deviation."""
        return float(self.Y.std(correction=0))

    def outliers(self, args: Namespace) -> np.ndarray:
        """The rows that hold gross errors. Neither training nor scoring should see them."""
        if not args.robust:
            return np.arange(0)
        variances = None if self.std is None else self.std**2
        gradients = None if self.forces is None else -self.forces
        data = read_data(self.X, self.Y, variances, gradients, self.group.dim)
        is_outlier = find_outliers(data, self.group, symmetry_breaking=args.symmetry_breaking)
        return data.rows[is_outlier].numpy()

    def without(self, rows: np.ndarray) -> "Data":
        """The data without these rows."""
        is_kept = ~torch.isin(torch.arange(len(self.X)), torch.tensor(rows))
        return Data._make(part[is_kept] if isinstance(part, Tensor) else part for part in self)

    def split(self, seed: int, count: int | None) -> tuple[Tensor, Tensor]:
        """Training rows, and test rows that share no orbit with them."""
        train, test = split_by_orbit(self.X, self.group, seed, count)
        return train, test[:MAX_TEST_POINTS]

    def fit(self, rows: Tensor | slice, args: Namespace) -> Any:
        """A model of some rows, with the command's options. Outliers have been left out before."""
        return fit(
            self.X[rows],
            self.Y[rows],
            self.group,
            kernel=args.kernel,
            noise_variance=None if self.std is None else self.std[rows] ** 2,
            forces=None if self.forces is None else self.forces[rows],
            symmetry_breaking=args.symmetry_breaking,
            max_functions=args.max_functions,
            robust=False,
        )


class Trial(NamedTuple):
    """One model's predictions of held-out values. Of several splits, that of median RMSE."""

    points: int
    truth: Tensor
    mean: Tensor
    std: Tensor
    splits: int = 1

    @property
    def facts(self) -> dict[str, Any]:
        """The RMSE and coverage, and the numbers of points and splits."""
        sizes = {"train": self.points, "test": len(self.truth), "splits": self.splits}
        return scores(self.truth, self.mean, self.std) | sizes


def run(
    data: Data, model: object, train: Tensor, test: Tensor, args: Namespace
) -> dict[str, Trial]:
    """The trials by name. With `--points`, `model` has seen the `train` rows only."""
    progress("Scoring on held-out orbits.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the main fit has already issued these warnings
        trained = model if args.points else data.fit(train, args)
        trials = {"held_out": _invariant_trial(data, trained, train, test)}
        if len(train) <= MAX_PEER_POINTS:
            return trials | _peer_trials(data, train, test)
        splits = _small_splits(data, args.seed) or [(train[:SMALL_TRAINING_SIZE], test)]
        repeats = [
            {"held_out_few": _invariant_trial(data, data.fit(rows, args), rows, others)}
            | _peer_trials(data, rows, others)
            for rows, others in splits
        ]
    return trials | {name: _median([repeat[name] for repeat in repeats]) for name in repeats[0]}


def lines(trials: dict[str, Trial], data: Data) -> list[str]:
    """The trials' scores as lines of text."""
    if not trials:
        return ["Too few orbits to hold some out."]
    text = ["On held-out orbits:"]
    for name, trial in trials.items():
        facts = trial.facts
        error = f"{facts['rmse']:.3g} {data.metadata['units']}".strip()
        text.append(
            f"  {MODEL_LABELS[name]:>9} GP, {trial.points:>6} points: RMSE {error} "
            f"({facts['rmse'] / (data.spread or 1):.3%} of the spread), 95% intervals cover "
            f"{facts['coverage']:.0%}" + f"; median of {trial.splits} splits" * (trial.splits > 1)
        )
    strongest = min(("folded", "periodic"), key=lambda name: trials[name].facts["rmse"])
    inputs = (
        "points folded into one asymmetric unit" if strongest == "folded" else "sines and cosines"
    )
    return [*text, f"The strongest peer is the {strongest} GP: BoTorch's SingleTaskGP on {inputs}."]


def _small_splits(data: Data, seed: int) -> list[tuple[Tensor, Tensor]]:
    """Random splits with small training sets.

    Each is tested on all other orbits, since a fixed fifth of them may miss the points near nuclei,
    which dominate the RMSE.
    """
    splits = (data.split(seed + k, SMALL_TRAINING_SIZE) for k in range(NUM_SMALL_SPLITS))
    return [(train, test) for train, test in splits if len(test) > 1]


def _invariant_trial(data: Data, model: Any, train: Tensor, test: Tensor) -> Trial:
    mean, std = model.predict(data.X[test])
    noise = model.noise_std if data.std is None else data.std[test]  # held-out values are noisy too
    return Trial(len(train), data.Y[test], mean, std.hypot(noise))


def _peer_trials(data: Data, train: Tensor, test: Tensor) -> dict[str, Trial]:
    X, Y = data.X[train], data.Y[train]
    peers = {
        "folded": fit_folded(X, Y, data.group),
        "periodic": fit_periodic(X, Y, data.group.dim),
    }
    return {name: Trial(len(X), data.Y[test], *peer(data.X[test])) for name, peer in peers.items()}


def _median(trials: list[Trial]) -> Trial:
    errors = [trial.facts["rmse"] for trial in trials]
    return trials[errors.index(statistics.median_low(errors))]._replace(splits=len(trials))
