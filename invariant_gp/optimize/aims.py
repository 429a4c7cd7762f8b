"""The aims of a search over named properties: a loss, limits, or a Pareto front."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from invariant_gp.optimize.evaluations import Evaluation, Properties
from invariant_gp.optimize.operands import Operand
from invariant_gp.support.jobs import ReturnError, describe

Loss = Callable[[Mapping[str, Tensor]], Tensor]
Limits = Mapping[str, tuple[float | None, float | None]]

DIRECTIONS = {"min": 1, "max": -1}
TRIAL_BATCH_SHAPE = 2, 1  # the leading axes of the samples on which a user's loss is tested
MAX_TRIAL_CHANGE = 0.3  # relative; how far a trial sample may differ from the measured properties
LOSS_TOLERANCE = 1e-5  # relative, when trial losses are compared; allows for single precision


class Aims:
    """The options `loss`, `limits` and `pareto` of `Optimizer`. It is falsy if none is given.

    Attributes:
        limits: The lower and upper limit of each limited property. One of them may be infinite.
        pareto: For each property of the front, 1 if it should be low and -1 if high.
    """

    def __init__(
        self,
        loss: Loss | None = None,
        limits: Limits | None = None,
        pareto: Mapping[str, str] | None = None,
    ) -> None:
        if loss is not None and not callable(loss):
            raise ValueError(f"Give loss as a function, such as lambda p: p['gap']; got {loss!r}.")
        if loss is not None and pareto is not None:
            raise ValueError("Give either loss, a function of the properties, or pareto.")
        is_front = isinstance(pareto, Mapping) and len(pareto) in (2, 3)
        if pareto is not None and not (is_front and set(pareto.values()) <= DIRECTIONS.keys()):
            raise ValueError(
                "pareto takes two or three properties, as in {'gap': 'max', 'energy': 'min'}; "
                f"got {pareto!r}."
            )
        self._loss = loss
        self.limits = {name: _checked_limits(name, ends) for name, ends in (limits or {}).items()}
        self.pareto = {name: DIRECTIONS[way] for name, way in (pareto or {}).items()}

    def __bool__(self) -> bool:
        return bool(self._loss or self.limits or self.pareto)

    def value(self, properties: Mapping[str, Tensor]) -> Tensor:
        """The loss of the properties; without one, the first `pareto` property or the energy."""
        return self._value(_Watched(properties))

    def _value(self, watched: "_Watched") -> Tensor:
        name = next(iter(self.pareto), "energy")
        values = watched[name] if self._loss is None else self._loss(watched)
        return values.as_subclass(Tensor) if isinstance(values, Operand) else values

    def needed(self, properties: Properties) -> list[str]:
        """The names of the properties that the loss reads, or that `limits` or `pareto` name."""
        self._value(watched := _Watched(_as_samples(properties)))
        return list(dict.fromkeys([*watched.read, *self.limits, *self.pareto]))

    def excess(self, evaluation: Evaluation) -> list[float]:
        """By how much each limited property of a success lies beyond its limits, or 0."""
        properties = evaluation.properties or {}
        return [
            float(np.maximum(low - properties[name], properties[name] - high).max(initial=0))
            for name, (low, high) in self.limits.items()
        ]

    def scored(self, evaluation: Evaluation, first: Properties | None, name: str) -> Evaluation:
        """The evaluation, with its `value` computed from its properties.

        If they give no value, it becomes a failure that says why and keeps the properties.

        Args:
            evaluation: Any evaluation.
            first: The properties of the first success, whose shapes later ones must match.
            name: What to call a plain number that the objective returned.
        """
        properties = evaluation.properties
        if properties is None and not (self and evaluation.ok):
            return evaluation
        if properties is None:
            properties = {name: np.array(evaluation.value)}
        try:
            value, error = self._checked_value(properties, first or properties), ""
        except Exception as cause:  # the loss is the user's code
            is_point = isinstance(cause, FloatingPointError | _Unmeasured)  # only this point fails
            value, error = math.nan, str(cause) if is_point else describe(ReturnError(_text(cause)))
        return evaluation._replace(value=value, error=error, properties=properties)

    def _checked_value(self, properties: Properties, first: Properties) -> float:
        watched = _Measured(_as_samples(properties))
        for name in [*self.limits, *self.pareto]:
            watched[name]
        values = self._value(watched)
        for name in watched.read:
            shape, usual = properties[name].shape, first.get(name, properties[name]).shape
            if shape != usual:
                raise ReturnError(f"the property {name!r} had the shape {usual}, and now {shape}")
            if name in self.pareto and shape:
                raise ReturnError(f"pareto needs numbers, and {name!r} has the shape {shape}")
        is_differentiable = isinstance(values, Tensor) and values.requires_grad
        if not is_differentiable or values.shape != TRIAL_BATCH_SHAPE:
            raise ReturnError(
                "the loss must give one number for each sample, by torch's operations. Properties "
                "have leading axes, so reduce an array by `.sum(-1)` or `.amax(-1)`, and not by "
                "`.sum()` or `.max()`"
            )
        if not values.isfinite().all():
            raise FloatingPointError("the loss is not finite")
        if self._mixes_samples(properties):
            raise ReturnError(
                "the loss of one sample depends on the others. Properties have leading axes, so "
                "work along the last: `.amax(-1, keepdim=True)` for `.max()`, `.sum(-1, "
                "keepdim=True)` for `.sum()`, `[..., :1]` for `[0]`, and `.shape[-1]` for `len`"
            )
        return values.detach().flatten()[0].item()

    def _mixes_samples(self, properties: Properties) -> bool:
        """Whether the losses of three trial samples differ when computed together and singly."""
        random = np.random.default_rng(0)
        samples = {
            name: torch.tensor(
                value * (1 + MAX_TRIAL_CHANGE * random.uniform(-1, 1, (3, 1, *value.shape)))
            )
            for name, value in properties.items()
        }

        def losses(rows: list[int]) -> Tensor:
            return self.value({name: values[rows] for name, values in samples.items()})

        together, apart = losses([0, 1, 2]), torch.stack([losses([i, i])[0] for i in range(3)])
        return not torch.allclose(together, apart, rtol=LOSS_TOLERANCE, atol=0, equal_nan=True)


class _Unmeasured(LookupError):
    """A property is missing or not finite at this point. Other points may have it."""


class _Watched(dict[str, Tensor]):
    """The dict of property samples that a loss receives. It records which names are read."""

    def __init__(self, samples: Mapping[str, Tensor]) -> None:
        super().__init__({name: values.as_subclass(Operand) for name, values in samples.items()})
        self.read: list[str] = []

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise _Unmeasured(
                f"there is no property {name!r} among {list(self)}. Return it, or name others in "
                "`loss`, `limits` or `pareto`"
            )
        self.read.append(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Tensor | None = None) -> Tensor | None:  # type: ignore[override]
        if name not in self:
            return default
        return self[name]

    def values(self) -> list[Tensor]:  # type: ignore[override]
        return [self[name] for name in self]

    def items(self) -> list[tuple[str, Tensor]]:  # type: ignore[override]
        return [(name, self[name]) for name in self]


class _Measured(_Watched):
    """The properties of one evaluation. Reading one that is not finite raises.

    The check comes before the loss uses the value, since a single NaN may stand for a whole array.
    """

    def __getitem__(self, name: str) -> Tensor:
        if not (values := super().__getitem__(name)).isfinite().all():
            raise _Unmeasured(f"the property {name!r} is not finite")
        return values


def _as_samples(properties: Properties) -> dict[str, Tensor]:
    """Measured properties as tensors with leading axes and gradients, as samples have."""
    return {
        name: torch.tensor(value, requires_grad=True).expand(*TRIAL_BATCH_SHAPE, *value.shape)
        for name, value in properties.items()
    }


def _text(cause: Exception) -> str:
    """The message for an exception that a loss caused, with advice where there is any."""
    if isinstance(cause, ReturnError):
        return str(cause)
    if "detach().numpy()" in str(cause):  # torch's advice, which would lose the gradient
        return "the loss must be differentiable, so use torch's functions in place of NumPy's"
    return f"the loss, which gets torch tensors with leading axes, raised {describe(cause)}"


def _checked_limits(name: str, ends: tuple[float | None, float | None]) -> tuple[float, float]:
    is_pair = isinstance(ends, tuple | list | np.ndarray) and np.iterable(ends) and len(ends) == 2
    if is_pair and not any(np.iterable(end) for end in ends):
        low = -math.inf if ends[0] is None else ends[0]
        high = math.inf if ends[1] is None else ends[1]
        if low < high and (math.isfinite(low) or math.isfinite(high)):
            return float(low), float(high)
    raise ValueError(
        f"The limits of {name!r} must be (low, high): two numbers with low < high, or None for an "
        f"open end. They hold for every entry of an array. Got {ends}."
    )
