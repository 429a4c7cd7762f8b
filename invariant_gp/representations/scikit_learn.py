"""The embedding as a scikit-learn transformer."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.symmetry.group import CrystalGroup


class OrbifoldFeatures(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Makes any estimator after it in a `Pipeline` invariant, support vector machines included.

    The first `d` columns are fractional coordinates and become the orbifold embedding, in the
    cell's units. Further columns follow unchanged.

    Args:
        group: The group.
    """

    def __init__(self, group: CrystalGroup) -> None:
        self.group = group

    def fit(self, X: ArrayLike, y: ArrayLike = None) -> Self:
        """Build the embedding. `X` is `n x D`, and only its columns matter."""
        self.embedding_ = OrbifoldEmbedding(self.group)
        validate_data(self, X, ensure_min_features=self.group.dim)
        self._n_features_out = self.embedding_.dimension + self.n_features_in_ - self.group.dim
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """Map `n x D` to `n x (N + D - d)`."""
        check_is_fitted(self)
        points, others = np.hsplit(validate_data(self, X, reset=False), [self.group.dim])
        return np.hstack([self.embedding_(points).numpy(), others])
