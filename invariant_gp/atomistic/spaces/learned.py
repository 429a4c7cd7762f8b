"""A space whose model is the learned potential, on which its structures relax."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.potential import AtomicGP
from invariant_gp.atomistic.potential.features import PointFeatures
from invariant_gp.atomistic.potential.training import fit_on_arrays
from invariant_gp.atomistic.spaces.released import KeepsReleasedMembers
from invariant_gp.atomistic.spaces.space import AtomicSpace
from invariant_gp.optimize.evaluations import Evaluation, Point
from invariant_gp.support.arrays import as_tensor


class PotentialSpace(AtomicSpace, KeepsReleasedMembers):
    """A point is an array of `rows x 3`, and each evaluation is one single-point calculation.

    Attributes:
        resolution: In eV. Structures whose values differ by less count as equally good.
    """

    resolution: float
    pending_bars_basin = True  # no point is proposed in the basin of a running calculation
    _has_own_model = True
    energy_unit = 1.0
    _fit = fit_on_arrays

    def __init__(self, rows: int, prefix: str = "") -> None:
        self.columns = [f"{prefix}{axis}{row}" for row in range(rows) for axis in "xyz"]
        self.dim = 3 * rows

    @property
    @abstractmethod
    def features(self) -> PointFeatures:
        """The invariant map that the model is built on."""

    @abstractmethod
    def largest_force(self, x: Tensor, gradients: Tensor) -> Tensor:
        """The `n` sizes of gradients at `n x D` points, in eV/Å, which `fmax` bounds."""

    def flatten(self, point: Point, kind: str = "point") -> np.ndarray:
        """The `D` entries of a point or a gradient, or those of a structure's point."""
        if isinstance(point, Mapping) and point.keys() == {"positions"}:
            point = point["positions"]
        given = self.point(point) if isinstance(point, Atoms) else point
        entries = as_tensor(given, "positions", allow_nan=kind == "gradient").numpy(force=True)
        if entries.size != self.dim:
            raise ValueError(f"The {kind} needs shape {(self.dim // 3, 3)}: {point!r}.")
        return entries.flatten()

    def unflatten(self, entries: np.ndarray) -> Point:
        """The inverse of `flatten`."""
        return entries.reshape(-1, 3)

    def _is_point(self, X: object) -> bool:
        return super()._is_point(X) or (isinstance(X, np.ndarray) and X.shape == (self.dim // 3, 3))

    def projected(self, vectors: Tensor) -> Tensor:
        """The parts of `n x D` vectors along the moves that are allowed: by default, all."""
        return vectors

    def moved(self, x: Tensor, steps: Tensor) -> Tensor:
        """The `n x D` points, each moved by the allowed part of its step."""
        return x + self.projected(steps)

    def constrained(self, x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """The energy of any spring constraints at `n x D` points, and the projected gradients."""
        return x.new_zeros(len(x)), self.projected(gradients)

    def history(self, evaluations: Sequence[Evaluation], outcomes: pd.DataFrame) -> pd.DataFrame:
        """The calculations, with the columns of `table` and the largest `force` in eV/Å."""
        x = self.encoded(evaluations)
        forces = self.largest_force(x, self.gradients(evaluations))
        table = self.table(x).assign(force=forces.numpy())
        return pd.concat([table, outcomes], axis=1).assign(calls=[e.calls for e in evaluations])

    def gradients(self, evaluations: Sequence[Evaluation]) -> Tensor:
        """The gradients `n x D` in eV/Å, with NaN where they are unknown."""
        unknown = np.full(self.dim, np.nan)
        return torch.tensor(
            np.array([unknown if e.gradient is None else e.gradient for e in evaluations])
        )

    def check_baseline(self, model: Any) -> None:
        """Refuse a fitted baseline that is not a learned potential of the same atoms and cell."""
        if not isinstance(model, AtomicGP) or not model.is_on(self.features):
            raise ValueError(
                "The baseline of this search is a calculator, or the learned potential of another "
                "search of the same atoms and cell."
            )
