"""A fitted model of a cheap approximation, as a linear feature in the expensive one's model."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from invariant_gp.kernels.base import Slopes
from invariant_gp.models.base import Predictor
from invariant_gp.support.caches import remembered


class Baseline(nn.Module):
    """`(cheap mean - offset) / scale`: points `... x D` to `... x 1`.

    The cheap model is fixed: it is neither trained with the main model nor in its `state_dict`.
    """

    def __init__(self, model: Any, offset: float, scale: float) -> None:
        super().__init__()
        self.offset, self.scale = offset, scale
        self._held = [deepcopy(model).eval().requires_grad_(False)]

    @classmethod
    def centred(cls, model: object, X: Tensor, scale: float) -> "Baseline":
        """The baseline that averages zero over the training points `n x D`."""
        if not isinstance(model, Predictor) or model.num_outputs != 1:  # type: ignore[attr-defined]
            raise TypeError(f"baseline must be a fitted model of one output; got {model!r}.")
        if model.input_dim != X.shape[-1]:
            raise ValueError(
                f"The baseline takes {model.input_dim} columns, and these points have "
                f"{X.shape[-1]}. Fit it on the same space."
            )
        with torch.no_grad():
            return cls(model, float(model.mean_at(X).mean()), scale)

    @property
    def model(self) -> Any:
        """The fitted model of the cheap landscape."""
        return self._held[0]

    def forward(self, x: Tensor) -> Tensor:
        """The cheap model's scaled mean `... x 1` at `... x D` points."""
        mean = self.model.mean_at(x.reshape(-1, x.shape[-1])).to(x)
        return ((mean - self.offset) / self.scale).view(*x.shape[:-1], 1)

    def along(self, slopes: Slopes) -> tuple[Tensor, Tensor]:
        """The cheap model's values `n x 1`, and its derivatives `m x 1` along the slopes."""
        return remembered(self, "slopes", lambda: slopes.of_scalar(self), *slopes[:2])
