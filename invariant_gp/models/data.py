"""Checking training data, and finding which points are equivalent."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from invariant_gp.models.priors import NOISE_FLOOR
from invariant_gp.support.arrays import ArrayLike, as_tensor, unmasked
from invariant_gp.symmetry.graph import image_pairs
from invariant_gp.symmetry.group import CrystalGroup


class Data(NamedTuple):
    """Checked points `n x D`, values `n x m`, and any known variances and gradients.

    `rows` holds the `n` row indices that these points had in the user's data.
    """

    x: Tensor
    Y: Tensor
    Yvar: Tensor | None
    slopes: Tensor | None
    rows: Tensor

    def at(self, rows: Tensor) -> "Data":
        """Some of the rows, by their indices or by a mask."""
        return Data._make(None if part is None else part[rows] for part in self)


def read_data(
    X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike, gradients: ArrayLike, dim: int
) -> Data:
    """Check what a user gave, for `dim` fractional coordinates, and leave out masked rows."""
    x, Y, Yvar = training_data(unmasked(X), unmasked(y), unmasked(noise_variance), dim)
    if x.ndim > 2:
        raise ValueError(f"X must be `n x D`; got {tuple(x.shape)}. For batches, use InvariantGP.")
    slopes = None if gradients is None else gradient_data(gradients, x, dim)
    data = Data(x.detach(), Y.detach(), Yvar, slopes, torch.arange(len(x)))
    masks = [
        part.mask.reshape(len(x), -1) for part in (X, y, noise_variance) if np.ma.is_masked(part)
    ]
    return data.at(torch.tensor(~np.hstack(masks).any(1))) if masks else data


def training_data(
    X: ArrayLike, Y: ArrayLike, Yvar: ArrayLike, dim: int, like: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Finite tensors `batch x n x D` (D >= dim), `batch x n x m`, and any variances shaped as Y."""
    x = as_tensor(X, "X", like)
    y = as_tensor(Y, "y", x)
    if not x.numel() or not y.numel():
        raise ValueError("The training data are empty. Give at least one point and its value.")
    if x.ndim == 1:
        x = x[:, None] if dim == 1 else x[None]
    if x.ndim < 2 or x.shape[-1] < dim:
        raise ValueError(
            f"X must have shape `n x {dim}`, one row per point, with any further columns after "
            f"the {dim} fractional coordinates; got {tuple(x.shape)}."
        )
    given = y.shape
    y = torch.atleast_1d(y)
    y = y[..., None] if y.ndim == x.ndim - 1 else y
    if y.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"y needs one row for each row of X; got shapes {tuple(given)} and {tuple(x.shape)}."
        )
    if Yvar is None:
        return x, y, None
    variances = as_tensor(Yvar, "The noise variance", x)
    variances = variances[..., None] if variances.shape == y.shape[:-1] else variances
    if variances.shape not in ((), y.shape) or (variances < 0).any():
        raise ValueError(
            "The noise variance must be one number, or shaped like y, and not negative."
        )
    return x, y, variances.expand_as(y)


def gradient_data(gradients: ArrayLike, x: Tensor, dim: int) -> Tensor:
    """Gradients `n x D` for points `x`, with NaN for what was not observed."""
    values = as_tensor(gradients, "The gradient", x, allow_nan=True)
    values = values[:, None] if values.ndim == 1 and dim == 1 else values
    if values.ndim != 2 or len(values) != len(x) or values.shape[1] not in (dim, x.shape[1]):
        raise ValueError(
            f"Gradients must have shape {tuple(x.shape)}, with NaN where unknown; "
            f"got {tuple(values.shape)}."
        )
    return torch.nn.functional.pad(values, (0, x.shape[1] - values.shape[1]), value=torch.nan)


def equivalence_labels(X: Tensor, group: CrystalGroup) -> Tensor:
    """Labels from 0 for `n x D` points, equal where orbit and further columns are the same."""
    points, further = X[:, : group.dim], X[:, group.dim :]
    labels = group.orbit_labels(points)
    if len(X) <= 2000:  # small tables are often typed or printed, and so rounded to a few digits
        rows, columns, lengths = image_pairs(group, points, points, 1e-3 * group.domain.size)
        close = coo_array((lengths + 1, (rows, columns)), (len(X), len(X)))
        labels = torch.tensor(connected_components(close, directed=False)[1]).long()
    return _split_by(further, labels)


def _split_by(further: Tensor, labels: Tensor) -> Tensor:
    if not further.numel():
        return labels
    columns = torch.cat([labels[:, None].to(further), further], 1)
    return columns.unique(dim=0, return_inverse=True)[1]


class Orbits:
    """The `n x m` values at `n x D` points, grouped by orbit and further columns.

    Values that agree over their orbit are symmetry copies, and count once. Values that scatter
    are repeated measurements, and each counts.

    Attributes:
        count: The number of orbits.
        is_first: Whether each of the `n` rows is the first of its orbit.
        means: For each row, the mean `m` of its orbit's values.
        is_repeat: Whether each row is one of several measurements that scatter.
        is_independent: Whether each row counts as an observation.
        scatter: The largest share of an output's variance that lies within orbits.
    """

    def __init__(self, X: Tensor, Y: Tensor, group: CrystalGroup) -> None:
        labels = _split_by(X[:, group.dim :], group.orbit_labels(X[:, : group.dim]))
        sizes = labels.bincount()

        def orbit_means(values: Tensor) -> Tensor:
            sums = values.new_zeros(len(sizes), Y.shape[1]).index_add_(0, labels, values)
            return (sums / sizes[:, None])[labels]

        self.count, self.means = len(sizes), orbit_means(Y)
        self.is_first = torch.zeros(len(X), dtype=torch.bool)
        self.is_first[np.unique(labels, return_index=True)[1]] = True
        shares = (orbit_means((Y - self.means) ** 2) / Y.var(0, correction=0)).nan_to_num(0, 0, 0)
        self.is_repeat = shares.amax(1) > NOISE_FLOOR[Y.dtype]
        self.is_independent = self.is_first | self.is_repeat
        self.scatter = float(shares.mean(0).max())
