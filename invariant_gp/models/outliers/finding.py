"""The outliers of a fit's data, and the warning that names them."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from invariant_gp.errors import OutlierWarning
from invariant_gp.kernels.lattice import translation_group
from invariant_gp.models.data import Data
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.defaults import crystal_of
from invariant_gp.models.outliers.kriging import LocalKriging
from invariant_gp.models.outliers.places import places_and_tangents, representatives
from invariant_gp.models.outliers.screen import MIN_OBSERVATIONS, Screen, robust_deviation
from invariant_gp.models.training.dense import calibrate, train
from invariant_gp.models.training.forces import model_of_forces
from invariant_gp.models.training.subsets import TRAINING_POINTS
from invariant_gp.representations.pairs import nuclear_features
from invariant_gp.support.isolation import quiet_numerics
from invariant_gp.symmetry.group import CrystalGroup

# An error is no outlier if it is within this many standard deviations of the known noise, or of a
# trained model's prediction.
EXPLAINED_DEVIATIONS = 5.0
# A placeholder, such as -9999, marks a missing value. It must pass the next three limits.
MIN_PLACEHOLDER_GAP = 10.0  # from all other values, in units of their range; real cusps reach 6
MIN_PLACEHOLDER_SHARE = 0.02  # of the distinct points; a rarer value may be a repeated cusp
MIN_PLACEHOLDERS = 3  # distinct points with the value, since two may share one by chance
NUCLEUS_RADIUS = 0.1  # angstrom; an all-electron density can rise a thousandfold within it
MAX_LISTED_ROWS = 20  # in a warning; the rest are only counted


def find_outliers(
    data: Data, group: Any, baseline: Any = None, symmetry_breaking: bool = False
) -> Tensor:
    """Whether each of the `n` rows holds a gross error in any value or gradient.

    Args:
        data: The observations. Where a value is NaN, its point has only gradients.
        group: A group, an embedding or a space.
        baseline: A fitted model of a cheap approximation.
        symmetry_breaking: If true, the symmetry is in doubt, so no point is compared with its
            symmetry images.
    """
    if len(data.x) < MIN_OBSERVATIONS:
        return torch.zeros(len(data.x), dtype=torch.bool)
    crystal = crystal_of(group)[0]
    if symmetry_breaking and crystal is not None:
        group = translation_group(crystal)
    with quiet_numerics(small=True):
        places, tangents = places_and_tangents(group, data)
        represented_by, is_confirmed = representatives(places, data)
        distinct = represented_by.unique()
        is_placeholder = are_placeholders(data.Y[distinct])
        rows = distinct[~is_placeholder]
        is_suspect = _is_isolated(data.at(rows), places[rows], tangents[rows]) & ~is_confirmed[rows]
    is_suspect[is_suspect.clone()] = ~_is_on_nucleus(data.x[rows[is_suspect]], crystal)
    suspects = rows[is_suspect]
    if len(suspects) and len(rows) <= TRAINING_POINTS:
        others = data.at(rows[~is_suspect])
        suspects = suspects[~_is_expected(data.at(suspects), others, group, baseline)]
    return torch.isin(represented_by, torch.cat([distinct[is_placeholder], suspects]))


def warn_of_outliers(
    numbers: Iterable[int], noun: str = "row", remedy: str = "robust=False", stacklevel: int = 2
) -> None:
    """Warn of the rows, or the lines of a table, that were left out."""
    names = list(map(str, numbers))
    if not names:
        return
    listed = ", ".join(names[:MAX_LISTED_ROWS])
    rest = f" and {len(names) - MAX_LISTED_ROWS} more" if len(names) > MAX_LISTED_ROWS else ""
    counting = "" if noun == "line" else " The count starts at 0."
    warnings.warn(
        f"Left out as outliers: {noun}{'s' * (len(names) > 1)} {listed}{rest}.{counting} The "
        "values or forces there are far from what the points around them imply. Check them, and "
        f"if they are right, give {remedy}.",
        OutlierWarning,
        stacklevel=stacklevel + 1,
    )


def are_placeholders(Y: Tensor) -> Tensor:
    """Whether each of `n` rows has a number such as -9999, which marks a missing value.

    A placeholder is one exact number that occurs at several points, far beyond all other values.
    It needs this separate test because it may be too common for its neighbours to expose it.
    """
    found = torch.zeros(len(Y), dtype=torch.bool)
    for values in (*Y.T, *-Y.T):
        is_highest = values == values.nan_to_num(-torch.inf).max()
        others = values[values.isfinite() & ~is_highest]
        is_common = is_highest.sum() >= max(MIN_PLACEHOLDERS, MIN_PLACEHOLDER_SHARE * len(Y))
        if is_common and len(others) >= MIN_OBSERVATIONS:
            gap, width = values[is_highest][0] - others.max(), others.max() - others.min()
            found |= is_highest & (0 < MIN_PLACEHOLDER_GAP * width < gap)
    return found


def _is_on_nucleus(x: Tensor, group: CrystalGroup | None) -> Tensor:
    """Whether each of `n` points lies on one of the group's atoms, where any peak may be true."""
    if not len(x) or group is None or (nuclei := nuclear_features(group)) is None:
        return torch.zeros(len(x), dtype=torch.bool)
    return nuclei.clearance(x[:, :3]) < NUCLEUS_RADIUS


def _is_isolated(data: Data, places: Tensor, tangents: Tensor) -> Tensor:
    """Whether each of the `n` rows is predicted far worse than its neighbours, in any output."""
    found = torch.zeros(len(places), dtype=torch.bool)
    if len(places) < MIN_OBSERVATIONS:
        return found
    slopes = places[:, :0] if data.slopes is None else data.slopes
    variances = torch.zeros_like(data.Y) if data.Yvar is None else data.Yvar
    for values, variance in zip(data.Y.T, variances.T, strict=True):
        screen = Screen(LocalKriging(places, tangents, torch.column_stack([values, slopes])))
        known_noise = torch.column_stack([variance.sqrt(), torch.zeros_like(slopes)])
        found[screen.isolated_rows(EXPLAINED_DEVIATIONS * known_noise)] = True
    return found


def _is_expected(suspects: Data, others: Data, group: Any, baseline: Any) -> Tensor:
    """For each suspect, whether a model that is trained on the other rows would expect it.

    Unlike the neighbours, that model knows the nuclei, the bonds and any baseline.
    """
    x, Y, Yvar, slopes, _ = others
    if slopes is not None and Y.isnan().any():
        model = model_of_forces(x, Y, Yvar, slopes, group)
    else:
        model = InvariantGP(x, Y, group, Yvar, train_gradients=slopes, baseline=baseline)
    train(model)
    if model.group is not None:
        calibrate(model, model.group)
    mean, std = (part.view_as(suspects.Y) for part in model.predict(suspects.x))
    noise = model.noise_std if suspects.Yvar is None else suspects.Yvar.sqrt()
    misfits = (suspects.Y - mean) / std.hypot(noise)
    if slopes is not None and suspects.slopes is not None:
        mean, std = model.predict_gradient(suspects.x)
        noise = robust_deviation(slopes - model.predict_gradient(x)[0])
        misfits = torch.cat([misfits, (suspects.slopes - mean) / std.hypot(noise)], 1)
    return ~(misfits.abs() > EXPLAINED_DEVIATIONS).any(1)
