"""What a model needs of a search space, which may stand in place of a group."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

from torch import Tensor

from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.support.arrays import ArrayLike


class InputSpace(ABC):
    """The side of a `Space` that models see. Its members are documented there."""

    dim: int
    energy_unit: float | None = None
    embedding: cached_property[JointEmbedding]
    pairs: cached_property[PairFeatures | None]
    strides: cached_property[Tensor]
    _has_own_model = False  # if so, `fit` leaves all to `_fit`

    @abstractmethod
    def as_inputs(self, X: object) -> ArrayLike: ...

    @abstractmethod
    def of_property(self) -> Self: ...

    @abstractmethod
    def cheap_model(self, baseline: object) -> object: ...

    def _fit(self, X: ArrayLike, y: ArrayLike, gradients: ArrayLike, baseline: object) -> object:
        raise NotImplementedError
