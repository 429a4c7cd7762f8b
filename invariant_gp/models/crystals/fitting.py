"""From a table of crystals and their properties to a trained model."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.models.crystals.checks import warn_if_extensive, warn_of_doubtful_rows
from invariant_gp.models.crystals.model import CrystalGP
from invariant_gp.models.crystals.training import train
from invariant_gp.models.outliers.finding import are_placeholders
from invariant_gp.representations.orbits import (
    CrystalList,
    Orbits,
    as_crystals,
    is_structure,
    orbits_of,
)
from invariant_gp.support.arrays import ArrayLike, as_tensor

MAX_CRYSTALS = 20_000  # that have a value; a fit of this many takes about 7 GiB
MAX_ORBITS = 150_000  # in all crystals; the kernel's matrix of this many takes about ten minutes


def fit_crystals(
    structures: Any, y: Any, noise_variance: ArrayLike, pool: Any, robust: bool
) -> CrystalGP:
    """The part of `fit` that handles structures, a `CrystalPool`, or rows of `pool.X`."""
    if isinstance(structures, CrystalList):
        structures, pool = structures.X, structures
    elif pool is None and _are_numbers(structures):
        raise TypeError(
            "X holds numbers, so fit needs their symmetry group: fit(X, y, group). To fit a "
            "property of crystals, give their structures instead."
        )
    elif not hasattr(structures, "__len__"):
        structures = [structures] if is_structure(structures) else list(structures)
    elif hasattr(structures, "columns"):
        as_crystals(structures)  # raises an error that says what to give instead of a table
    Y, names = _values(structures, y)
    noise = _noise(noise_variance, Y)
    _check_size(Y)
    if pool is not None and isinstance(structures, Tensor):
        rows = pool.rows(structures)
        atoms, crystals = [pool._structures[row] for row in rows], pool._orbits.at(rows)
    else:
        crystals = orbits_of(atoms := as_crystals(structures))
    warn_if_extensive(crystals, Y, [len(cell) for cell in atoms], stacklevel=4)
    model = fit_orbits(crystals, Y, noise, pool, robust=robust)
    labels = next((x.index for x in (structures, y) if hasattr(x, "iloc")), range(len(Y)))
    warn_of_doubtful_rows(model, crystals, Y, noise, list(labels), stacklevel=4)
    model.metadata = {"names": names} if names else {}
    return model


def _are_numbers(X: Any) -> bool:
    first = next(iter(X), None) if isinstance(X, list | tuple | np.ndarray | Tensor) else None
    return isinstance(first, Real | list | tuple | np.ndarray | Tensor)


def fit_orbits(
    crystals: Orbits,
    Y: Tensor,
    noise: Tensor,
    pool: CrystalList | None,
    *,
    robust: bool = True,
    quick: bool = False,
) -> CrystalGP:
    """Train on checked values and known variances `n x m`. Equal crystals count as one."""
    firsts = crystals.first_equal()
    is_counted = Y.isfinite().any(1) & (firsts == torch.arange(len(Y)))
    if (count := int(crystals.sizes[is_counted].sum())) > MAX_ORBITS:
        raise ValueError(
            f"These crystals have {count:,} distinct sites, and the limit is {MAX_ORBITS:,}. Fit "
            "fewer crystals, or symmetrise those that are only nearly symmetric."
        )
    processes, is_outlier = [], torch.zeros(len(Y), dtype=torch.bool)
    is_downweighted = torch.zeros_like(Y, dtype=torch.bool)
    means, stds = torch.full_like(Y, math.nan), torch.full_like(Y, math.nan)
    for column, (values, variances) in enumerate(zip(Y.T, noise.T, strict=True)):
        is_placeholder = are_placeholders(values[:, None]) & robust
        rows = (values.isfinite() & ~is_placeholder).nonzero()[:, 0]
        distinct, which = firsts[rows].unique(return_inverse=True)
        merged = _merged(values[rows], variances[rows], which)
        trained = train(crystals.at(distinct), *merged, robust, quick)
        is_downweighted[rows, column] = trained.process.outlier_noise[which] > 0
        processes.append(trained.process)
        means[rows, column], stds[rows, column] = trained.mean[which], trained.std[which]
        is_outlier[rows] |= trained.is_outlier[which]
        is_outlier |= is_placeholder
    model = CrystalGP(processes, pool)
    model.cross_validated = means.squeeze(1), stds.squeeze(1)
    model._is_downweighted = is_downweighted
    model.outliers = is_outlier.nonzero()[:, 0].numpy()
    return model


def _merged(values: Tensor, variances: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean of each crystal's repeated values, and its variance."""
    least = torch.full_like(values, math.inf).scatter_reduce(0, which, variances, "amin")[which]
    weights = (least / variances).nan_to_num(1.0)  # if some values have no noise, only those count
    weights = weights / which.bincount(weights)[which]
    mean = which.bincount(weights * values)
    repeats = (which.bincount(weights > 0) - 1).clamp(min=1)
    scatter = which.bincount(weights * (values - mean[which]) ** 2) / repeats
    return mean, which.bincount(weights**2 * variances).maximum(scatter)


def _values(structures: Any, y: Any) -> tuple[Tensor, list[str]]:
    """The values `n x m` with NaN where unknown, and any names that their columns have."""
    if hasattr(structures, "iloc") and hasattr(y, "iloc") and not structures.index.equals(y.index):
        raise ValueError("The structures and y have different indices. Take both from one table.")
    names = list(y) if isinstance(y, Mapping) or hasattr(y, "columns") else []
    if isinstance(y, Mapping):
        y = np.stack([as_tensor(part, "y", allow_nan=True) for part in y.values()], -1)
    elif hasattr(y, "iloc"):
        y = y.astype(object).where(y.notna(), math.nan)  # NumPy cannot convert pandas' own NA
    Y = as_tensor(y, "y", allow_nan=True).detach().cpu()
    count = 1 if is_structure(structures) else len(structures)
    if Y.ndim not in (1, 2) or len(Y) != count or not Y.numel():
        raise ValueError(
            f"y must have a row for each of the {count} structures; got {tuple(Y.shape)}."
        )
    Y = Y.reshape(count, -1)
    for column in Y.isnan().all(0).nonzero()[:, 0].tolist():
        raise ValueError(f"y has no value for the property {names[column] if names else column!r}.")
    return Y, list(map(str, names))


def _noise(noise_variance: ArrayLike, Y: Tensor) -> Tensor:
    noise = as_tensor(
        0 if noise_variance is None else noise_variance, "noise_variance", allow_nan=True
    )
    if noise.ndim and noise.shape not in (Y.shape, Y.squeeze(1).shape):
        raise ValueError(
            f"noise_variance must be one number, or shaped like y; got {tuple(noise.shape)}."
        )
    noise = noise.detach().reshape(Y.shape) if noise.ndim else noise.expand_as(Y)
    if not (noise[Y.isfinite()] >= 0).all():
        raise ValueError("noise_variance is negative or missing in a row that has a value.")
    return noise


def _check_size(Y: Tensor) -> None:
    counts = Y.isfinite().sum(0)
    if counts.square().sum() > MAX_CRYSTALS**2:
        most = MAX_CRYSTALS / math.sqrt(len(counts))
        raise ValueError(
            f"The exact GP takes at most {most:,.0f} crystals for {len(counts)} properties; got "
            f"{int(counts.max()):,}. Fit a random part of them, or one property at a time."
        )
