"""What a model needs of a search space, which may stand in place of a group."""

from abc import ABC, abstractmethod
from typing import Self

from torch import Tensor

from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.support.arrays import ArrayLike


class InputSpace(ABC):
    """What `fit` needs of any space. `SearchSpace` documents the members."""

    dim: int
    energy_unit: float | None = None
    _has_own_model = False  # if True, `fit` hands the data to this space's `_fit`

    @abstractmethod
    def as_inputs(self, X: object) -> ArrayLike: ...

    @abstractmethod
    def of_property(self) -> Self: ...

    @abstractmethod
    def cheap_model(self, baseline: object) -> object: ...

    def _fit(self, X: ArrayLike, y: ArrayLike, gradients: ArrayLike, baseline: object) -> object:
        raise NotImplementedError


class EmbeddedSpace(InputSpace):
    """What `InvariantGP` also needs of a space. `Space` documents the members."""

    @property
    @abstractmethod
    def embedding(self) -> JointEmbedding: ...

    @property
    @abstractmethod
    def pairs(self) -> PairFeatures | None: ...

    @property
    @abstractmethod
    def strides(self) -> Tensor: ...

    @property
    def _oriented(self) -> Self | None:
        """A copy whose model tells equivalent descriptions of a crystal apart, if there is one."""
        return None

    def _embedding(self, is_pooled: bool) -> JointEmbedding:
        """Features that are equal for all descriptions of a crystal, or else one per parameter."""
        return self.embedding
