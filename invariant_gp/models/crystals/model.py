"""The model that `fit` returns for a table of crystals."""

import logging
from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import torch
from ase.data import chemical_symbols
from botorch.models.model import Model
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from invariant_gp.models.base import posterior_of_outputs
from invariant_gp.models.crystals.process import Process
from invariant_gp.representations.orbits import (
    CrystalList,
    Orbits,
    as_crystals,
    is_structure,
    orbits_of,
)
from invariant_gp.support.arrays import ArrayLike

logger = logging.getLogger("invariant_gp")


class CrystalGP(Model):
    """An exact GP with the `CrystalKernel` for each of `m` properties of crystals.

    If it was fitted on a `CrystalPool`, it is also a BoTorch model of rows of `pool.X`.

    Attributes:
        cross_validated: For each of the `n` training rows, the mean and the standard deviation
            predicted from the rows of other compositions. Both are shaped like `y`, and are NaN
            where `y` is.
        outliers: The rows that `fit` left out as gross errors, counted from 0.
        metadata: Anything that JSON can hold. It is saved with the model.
    """

    _file_kind = "crystals"

    def __init__(self, processes: Sequence[Process], pool: CrystalList | None = None) -> None:
        super().__init__()
        self._processes, self._pool = list(processes), pool
        self.cross_validated = torch.zeros(0), torch.zeros(0)
        self.outliers = np.zeros(0, dtype=int)
        self._is_downweighted = torch.zeros(0, dtype=torch.bool)  # `n x m`, for fit's messages
        self.metadata: dict[str, Any] = {}

    @property
    def num_outputs(self) -> int:
        """The number `m` of properties."""
        return len(self._processes)

    @property
    def batch_shape(self) -> torch.Size:
        """The empty shape, since this is one model and not a batch of them."""
        return torch.Size()

    def predict(self, structures: object) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation `n`, or `n x m`, in the units of the data.

        The standard deviation is that of the crystal's true value: it includes what the kernel
        cannot explain, but no noise that was given as known.

        Args:
            structures: `n` structures or paths, as for `fit`; or a `CrystalPool`. One structure
                gives results without the axis `n`.
        """
        crystals, shape = self._orbits_of(structures)
        if not isinstance(structures, Tensor):
            self._warn_of_unseen_elements(crystals)
        moments = torch.stack([torch.stack(p.moments(crystals)) for p in self._processes], -1)
        outputs = [self.num_outputs] if self.num_outputs > 1 else []
        mean, variance = moments.view(2, *shape, *outputs)
        return mean, variance.sqrt()

    def mean_at(self, x: Tensor) -> Tensor:
        """The mean alone, `n x m`, at `n x D` rows of `pool.X`."""
        return self.predict(x)[0].view(len(x), self.num_outputs)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's joint posterior `batch x q x m`, at `batch x q x D` rows of `pool.X`."""
        rows, places = self._rows(X).unique(return_inverse=True)
        crystals, outputs = self._pool._orbits.at(rows), []  # type: ignore[union-attr]
        for output in output_indices or range(self.num_outputs):
            mean, covariance = self._processes[output].joint(crystals)
            blocks = covariance[places[..., None], places[..., None, :]]
            outputs.append(MultivariateNormal(mean[places], DenseLinearOperator(blocks)))
        return posterior_of_outputs(outputs, X, posterior_transform)

    def condition_on_observations(self, X: object, Y: ArrayLike, **_: object) -> "CrystalGP":
        """A model that also knows the values `n x m` of more crystals, without new training."""
        crystals, model = self._orbits_of(X)[0], copy(self)
        columns = torch.as_tensor(Y, dtype=torch.float64).view(len(crystals.sizes), -1).T
        pairs = zip(self._processes, columns, strict=True)
        model._processes = [process.extended(crystals, values) for process, values in pairs]
        return model

    def _rows(self, X: Tensor) -> Tensor:
        if self._pool is None:
            raise TypeError("Give structures. Only a model fitted on a pool takes rows of pool.X.")
        return self._pool.rows(X)

    def _orbits_of(self, structures: object) -> tuple[Orbits, tuple[int, ...]]:
        """The crystals' orbits, and the shape of the input, which is `()` for one structure."""
        if isinstance(structures, Tensor):
            rows = self._rows(structures)
            return self._pool._orbits.at(rows.flatten()), rows.shape  # type: ignore[union-attr]
        if isinstance(structures, CrystalList):
            return structures._orbits, (len(structures),)
        crystals = orbits_of(as_crystals(structures))
        return crystals, () if is_structure(structures) else (len(crystals.sizes),)

    def _warn_of_unseen_elements(self, crystals: Orbits) -> None:
        numbers = crystals.numbers.unique()
        seen = torch.stack([torch.isin(numbers, p.crystals.numbers) for p in self._processes])
        if unseen := [chemical_symbols[number] for number in numbers[~seen.all(0)].tolist()]:
            logger.warning(
                "No training crystal holds %s. Predictions for them rest on similar elements.",
                ", ".join(unseen),
            )
