"""Sufficient statistics: all that a finite-rank GP needs from any amount of data."""

from typing import NamedTuple

import torch
from torch import Tensor

from invariant_gp.models.data import read_data
from invariant_gp.models.fourier.cores import CoreSums, StratifiedSample, core_sums
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.representations.transform import ModeBox
from invariant_gp.support.arrays import ArrayLike
from invariant_gp.symmetry.group import CrystalGroup

# The accuracy of the non-uniform FFTs of the radial functions. They take most of the time, so they
# get a looser tolerance, which is still below the noise floor.
CORE_TOLERANCE = 1e-11


class Statistics(NamedTuple):
    """Weighted sums over `n` points, with `z = (y - offset) / scale` of mean 0 and variance 1."""

    moments: Tensor  # M: sum of w e(x), for every function e of `product_basis`
    projections: Tensor  # k x m: sum of w z e(x)
    squares: Tensor  # k: sum of w z^2
    num_points: Tensor  # n. The weights w sum to it.
    offset: Tensor  # k
    scale: Tensor  # k
    known_noise: Tensor  # k: the known variance of z at weight 1, or 0


def product_basis(group: CrystalGroup, basis: FourierBasis) -> FourierBasis:
    """The basis that spans every product of two functions of `basis`."""
    return FourierBasis.up_to(group, 4 * float(basis.eigenvalues[-1]))


class Accumulator:
    """Sums over chunks of data, in one pass and one chunk's memory.

    Attributes:
        sample: A sample of the data, if there are nuclei to measure residuals around.
    """

    def __init__(
        self,
        group: CrystalGroup,
        basis: FourierBasis,
        products: FourierBasis,
        nuclei: PairFeatures | None,
    ) -> None:
        self._dim, self._nuclei = group.dim, nuclei
        self._narrow, self._wide = ModeBox(basis, group), ModeBox(products, group)
        self._for_cores = ModeBox(basis, group, CORE_TOLERANCE)
        self.sample = None if nuclei is None else StratifiedSample(nuclei)
        self._sums: list[Tensor] = []
        self._kinds: set[tuple[int, bool]] = set()
        self._count = 0

    def add(self, X: ArrayLike, y: ArrayLike, variance: ArrayLike = None) -> None:
        """Take in one chunk, which may be empty."""
        if not len(X) and not len(y):
            return
        x, values, weights = self._checked(X, y, variance)
        if not len(x):  # every row is masked
            return
        if not self._count:
            self._shift = values.mean(0)  # keeps a large offset from swamping the sums
        z = values - self._shift
        projections = torch.stack([self._narrow.analyze(x, weights * column) for column in z.T])
        terms = [self._wide.analyze(x, weights), projections, weights @ z**2]
        if self._nuclei is not None and self.sample is not None:
            terms += core_sums(self._nuclei, self._for_cores, x, weights, z)
            self.sample.add(x, values)
        self._sums = (
            [a + b for a, b in zip(self._sums, terms, strict=True)] if self._count else terms
        )
        self._count += len(x)

    def statistics(self, independent: int | None = None) -> tuple[Statistics, CoreSums | None]:
        """The sums, scaled to a total weight of `independent` rows, or by default of all rows."""
        if not self._count:
            raise ValueError("The training data are empty. Give at least one chunk.")
        count, total_weight = independent or self._count, self._sums[0][0]
        moments, projections, squares, *cores = (s * count / total_weight for s in self._sums)
        mean = projections[:, 0] / count
        squares = (squares - count * mean**2).clamp(min=0)
        scale = (squares / count).sqrt()
        scale = torch.where(scale > 1e-15 * self._shift.abs(), scale, 1)

        def standardized(sums: Tensor, of_ones: Tensor) -> Tensor:
            return (sums - mean[:, None] * of_ones) / scale[:, None]

        has_known_noise = next(iter(self._kinds))[1]
        statistics = Statistics(
            moments,
            standardized(projections, moments[: projections.shape[1]]),
            squares / scale**2,
            torch.tensor(count, dtype=torch.float64),
            self._shift + mean,
            scale,
            has_known_noise * self._count / total_weight / scale**2,
        )
        if not cores:
            return statistics, None
        return statistics, CoreSums(cores[0], cores[1], standardized(cores[2], cores[0][:, 0]))

    def _checked(self, X: ArrayLike, y: ArrayLike, variance: ArrayLike) -> tuple[Tensor, ...]:
        x, values, variances, *_ = read_data(X, y, variance, None, self._dim)
        self._kinds.add((values.shape[-1], variances is not None))
        if len(self._kinds) > 1 or x.shape[1:] != (self._dim,):
            raise ValueError(
                f"Every chunk needs X of shape `n x {self._dim}` and the same kind of y."
            )
        if variances is not None and (values.shape[1] > 1 or not variances.all()):
            raise ValueError("On large data, known noise must be positive, and for one output.")
        weights = torch.ones_like(x[:, 0]) if variances is None else 1 / variances[:, 0]
        return x, values, weights.detach()
