"""A GP for each named property, and all of them as one BoTorch model."""

import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Size, Tensor

from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training.dense import SEARCH_TOLERANCE, pooled_or_oriented
from invariant_gp.optimize.evaluations import Evaluation
from invariant_gp.optimize.goals.surrogates import value_model
from invariant_gp.optimize.record import Record

MAX_OUTPUTS_WITHOUT_WARNING = 200  # per property; with more, a suggestion takes 10 s or longer


class PropertyModels(Mapping[str, InvariantGP]):
    """Each property's model, trained when it is first asked for. Arrays are flattened.

    Attributes:
        shapes: Each property's shape, as it was first measured.
    """

    def __init__(self, record: Record) -> None:
        self._space, self._models = record.space, dict[str, InvariantGP]()
        self._measured = [(e, e.properties) for e in record.evaluations if e.properties]
        shapes = [
            (not np.isfinite(value).all(), not evaluation.ok, name, value.shape)
            for evaluation, properties in self._measured
            for name, value in properties.items()
        ]
        self.shapes: dict[str, tuple[int, ...]] = {}
        shapes.sort(key=lambda row: row[:2])  # finite ones first: a NaN may stand for an array
        for *_, name, shape in shapes:
            self.shapes.setdefault(name, shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self.shapes)

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, name: str) -> InvariantGP:
        if name not in self._models:
            self._models[name] = self._trained(name).requires_grad_(False)
        return self._models[name]

    def _trained(self, name: str) -> InvariantGP:
        shape = self.shapes[name]
        known = [
            (evaluation, value)
            for evaluation, properties in self._measured
            if (value := properties.get(name)) is not None
            and value.shape == shape
            and np.isfinite(value).all()
        ]
        if not known:
            raise ValueError(f"The property {name!r} was never finite, and so has no model.")
        if math.prod(shape) > MAX_OUTPUTS_WITHOUT_WARNING:
            warnings.warn(
                f"Each of the {math.prod(shape)} entries of {name!r} gets its own GP, which may "
                "take minutes a suggestion. Return fewer: bin a spectrum, or integrate its peaks.",
                stacklevel=2,
            )
        return self._fitted(name, known)

    def _fitted(self, name: str, known: list[tuple[Evaluation, np.ndarray]]) -> InvariantGP:
        space = self._space
        if name == "energy" and not self.shapes[name]:
            return value_model(space, [e._replace(value=float(value)) for e, value in known])
        X, Y = space.encoded([e for e, _ in known]), np.array([value.ravel() for _, value in known])
        return pooled_or_oriented(
            space._unitless, lambda form: [InvariantGP(X, Y, form)], SEARCH_TOLERANCE
        )[1]


class Independent(Model):
    """Several models' outputs side by side, for acquisition functions of one point at a time."""

    def __init__(self, models: list[InvariantGP]) -> None:
        super().__init__()
        self._models = models

    @property
    def num_outputs(self) -> int:
        return sum(model.num_outputs for model in self._models)

    def posterior(self, X: Tensor, *_: object, **__: object) -> "Marginals":
        """The outputs `... x q x m` at `... x q x D` points, without their covariances."""
        parts = [torch.stack(model.predict(X)).view(2, *X.shape[:-1], -1) for model in self._models]
        return Marginals(*torch.cat(parts, -1))


class Marginals(Posterior):
    """Independent normal outputs `... x q x m`."""

    def __init__(self, mean: Tensor, std: Tensor) -> None:
        self.mean, self.std = mean, std

    device = property(lambda self: self.mean.device)
    dtype = property(lambda self: self.mean.dtype)
    base_sample_shape = property(lambda self: self.mean.shape)
    batch_range = property(lambda self: (0, -2))

    def _extended_shape(self, sample_shape: Size) -> Size:
        return sample_shape + self.mean.shape

    def rsample_from_base_samples(self, sample_shape: Size, base_samples: Tensor) -> Tensor:
        return self.mean + self.std * base_samples

    def rsample(self, sample_shape: Size) -> Tensor:
        return self.mean + self.std * torch.randn(self._extended_shape(sample_shape)).to(self.mean)
