"""Gross errors in the files that commands read."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from invariant_gp.errors import OutlierWarning
from invariant_gp.models.data import read_data
from invariant_gp.models.outliers import find_outliers, warn_of_outliers
from invariant_gp.symmetry.group import CrystalGroup

if TYPE_CHECKING:
    from invariant_gp.io.tables import Table


def name_outliers(rows: np.ndarray, table: Table | None) -> None:
    """Warn of the rows that were left out: by their lines in a table, or as nodes of a grid."""
    if table is None:
        warn_of_outliers(rows, "grid node", "--no-robust")
    else:
        warn_of_outliers(table._lines[rows], "line", "--no-robust")


def without_outliers(table: Table, group: CrystalGroup, maximize: bool) -> Table:
    """A search's table with its outliers marked as failed. The best value is always kept."""
    if not len(table.Y):
        return table
    gradients = None if table.forces is None else -table.forces
    is_outlier = find_outliers(read_data(table.X, table.Y, None, gradients, group.dim), group)
    is_best = (table.Y.max() if maximize else table.Y.min()) == table.Y
    if len(doubtful := table._lines[(is_outlier & is_best).numpy()]):
        lines = f"line{'s' * (len(doubtful) > 1)} {', '.join(map(str, doubtful))}"
        warnings.warn(
            f"The best value, on {lines}, is far from what the points around it imply. It is kept, "
            "since it may be a narrow optimum. Check it, and write `failed` if it is an error.",
            OutlierWarning,
            stacklevel=2,
        )
    is_kept = is_best | ~is_outlier
    name_outliers(~is_kept.numpy(), table)
    return replace(
        table,
        X=table.X[is_kept],
        Y=table.Y[is_kept],
        std=None if table.std is None else table.std[is_kept],
        forces=None if table.forces is None else table.forces[is_kept],
        failed=torch.cat([table.failed, table.X[~is_kept]]),
        _lines=table._lines[is_kept.numpy()],
    )
