"""Test errors: splitting data by orbit, scoring, and the standard GPs to compare with."""

import math
import warnings
from collections.abc import Callable
from typing import TypeAlias

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from invariant_gp.models.data import equivalence_labels
from invariant_gp.support.arrays import Z_95, in_chunks
from invariant_gp.support.isolation import process_settings, quiet_numerics
from invariant_gp.symmetry.group import CrystalGroup

Prediction: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]  # the mean and std of new data


def split_by_orbit(
    X: Tensor, group: CrystalGroup, seed: int, num_train: int | None = None
) -> tuple[Tensor, Tensor]:
    """Shuffled training and test rows of `n x D` points, such that the two share no orbit.

    Training takes `num_train` rows, or else four fifths of the orbits.
    """
    labels, generator = equivalence_labels(X, group), torch.Generator().manual_seed(seed)
    rows = torch.randperm(len(X), generator=generator)
    if num_train is None:
        count = int(labels.max()) + 1
        held = torch.randperm(count, generator=generator)[labels[rows]] < count // 5
        return rows[~held], rows[held]
    return rows[:num_train], rows[~torch.isin(labels[rows], labels[rows[:num_train]])]


def scores(truth: Tensor, mean: Tensor, std: Tensor) -> dict[str, float]:
    """The root-mean-square error, and the share of values inside their 95% intervals."""
    errors = (mean - truth).abs()
    inside = errors <= Z_95 * std
    return {"rmse": float(errors.square().mean().sqrt()), "coverage": float(inside.double().mean())}


def periodic_features(X: Tensor, dim: int) -> Tensor:
    """The sines and cosines of the first `dim` columns, scaled to [0, 1], then the rest."""
    angles = 2 * math.pi * X[..., :dim]
    return torch.cat([(1 + angles.sin()) / 2, (1 + angles.cos()) / 2, X[..., dim:]], -1)


def fit_periodic(X: Tensor, y: Tensor, dim: int) -> Prediction:
    """BoTorch's `SingleTaskGP` on `periodic_features`."""
    low, width = X.amin(0), (X.amax(0) - X.amin(0)).clamp(min=1e-300)
    low[:dim], width[:dim] = 0, 1
    return _fit_single_task(lambda rows: periodic_features((rows - low) / width, dim), X, y)


def fit_folded(X: Tensor, y: Tensor, group: CrystalGroup) -> Prediction:
    """BoTorch's `SingleTaskGP` on points folded into the fundamental domain: the best rival."""
    return _fit_single_task(folding(X, group), X, y)


def folding(X: Tensor, group: CrystalGroup) -> Callable[[Tensor], Tensor]:
    """`group.project` in Cartesian coordinates, scaled so that points `n x D` fill a cube."""

    def folded(rows: Tensor) -> Tensor:
        sites = group.to_cartesian(group.project(rows[:, : group.dim]))
        return torch.cat([sites, rows[:, group.dim :]], 1)

    low, high = folded(X).aminmax(dim=0)
    return lambda rows: (folded(rows) - low) / torch.where(high > low, high - low, 1)


def _fit_single_task(inputs: Callable[[Tensor], Tensor], X: Tensor, y: Tensor) -> Prediction:
    offset, scale = y.mean(), float(y.std(correction=0)) or 1.0
    with process_settings, manual_seed(0), quiet_numerics(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SingleTaskGP(inputs(X), (y[:, None] - offset) / scale)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, warning_handler=lambda _: True)  # accept a stalled line search

    def moments(rows: Tensor) -> Tensor:
        posterior = model.posterior(inputs(rows), observation_noise=True)
        return torch.cat([posterior.mean * scale + offset, posterior.variance.sqrt() * scale], 1)

    @torch.no_grad()
    def predict(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, std = in_chunks(moments, x, 1024).unbind(1)
        return mean, std

    return predict
