"""Radial functions on the nuclei, for cusps that are too sharp for any number of plane waves."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from gpytorch import Module
from torch import Tensor, nn

from invariant_gp.kernels.radial import RadialKernel
from invariant_gp.models import priors
from invariant_gp.models.fourier.weights import Regression
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.representations.pairs import NUM_SPLINES, PairFeatures
from invariant_gp.representations.transform import ModeBox
from invariant_gp.support.arrays import cholesky
from invariant_gp.symmetry.group import CrystalGroup

# The smallest core radius, in angstroms, within which radial functions level off. The plane waves
# cannot fit sharp anisotropy at a nucleus, and with a smaller core it would be fitted as a cusp.
MIN_CORE_RADIUS = 0.3
NUGGET = 1e-12  # relative jitter on the splines' prior, since within a core they are nearly equal
CHUNK_POINTS = 2**17  # points whose dense features are held at once
# The boundaries, in angstroms, of shells around the nuclei. Each has its own residual variance.
SHELL_RADII = torch.tensor(
    [0.15, 0.3, 0.45, 0.6, 0.8, 1.0, 1.3, 1.7, 2.2, 3.0], dtype=torch.float64
)
POINTS_PER_SHELL = 1000  # kept in each shell around the nuclei, to measure the residuals there


class CoreSums(NamedTuple):
    """Weighted sums over the points, of the `R` radial features `b` as in `Statistics`."""

    core_waves: Tensor  # R x m: sum of w b e
    core_products: Tensor  # R x R: sum of w b b
    core_projections: Tensor  # k x R: sum of w z b


class Cores(Module):
    """The radial functions on the nuclei: their statistics, and the same prior as in the dense GP.

    `residuals`, `shells x k`, holds the variance that was left at each distance from a nucleus.
    """

    core_waves: Tensor
    core_products: Tensor
    core_projections: Tensor
    residuals: Tensor

    def __init__(self, nuclei: PairFeatures, sums: CoreSums, size: int) -> None:
        super().__init__()
        self.nuclei, outputs = nuclei, len(sums.core_projections)
        for name, value in sums._replace(core_waves=sums.core_waves[:, :size])._asdict().items():
            self.register_buffer(name, value.clone())
        self.register_buffer("residuals", torch.zeros(len(SHELL_RADII) + 1, outputs).double())
        radial = RadialKernel(nuclei, batch_shape=torch.Size([outputs]))
        radial.keep_cores_above(MIN_CORE_RADIUS)
        self.kernel = priors.scaled(radial)

    def prior_root(self) -> Tensor:
        """Lower triangles `k x R x R`: `nuclei(x) @ root` has standard normal coefficients."""
        covariance = self.kernel.base_kernel.coefficient_covariance().double()
        deviations = covariance.diagonal(0, -2, -1).sqrt()[..., None]
        correlation = covariance / deviations / deviations.mT
        blocks = deviations * cholesky(correlation + NUGGET * torch.eye(NUM_SPLINES).to(covariance))
        roots = torch.stack([torch.block_diag(*species) for species in blocks])
        return self.kernel.outputscale.sqrt()[:, None, None] * roots.to(self.core_products)

    def beside(self, waves: Regression) -> Regression:
        """The regression on the waves, with the whitened radial functions after them."""
        root = self.prior_root()
        whiten = root.detach().mT
        size = waves.projections.shape[1]
        total = size + root.shape[-1]
        gram = root.new_empty(len(root), total, total)
        gram[:, :size, :size] = waves.gram.diag() if waves.gram.ndim == 1 else waves.gram
        gram[:, size:, :size] = whiten @ self.core_waves
        gram[:, :size, size:] = gram[:, size:, :size].mT
        gram[:, size:, size:] = whiten @ self.core_products @ whiten.mT
        projections = (whiten @ self.core_projections[..., None])[..., 0]
        return Regression(
            gram,
            torch.cat([waves.projections, projections], 1),
            torch.cat([waves.variances, torch.ones_like(projections)], 1),
            waves.noise,
            root,
        )


def supports(nuclei: PairFeatures, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The indices of the points near a nucleus, with their features `n x R`, in chunks."""
    near = (nuclei.clearance(x) < nuclei.cutoff).nonzero()[:, 0]
    for rows in near.split(CHUNK_POINTS) if len(near) else []:
        yield rows, nuclei(x[rows])


def core_sums(
    nuclei: PairFeatures, box: ModeBox, x: Tensor, weights: Tensor, z: Tensor
) -> CoreSums:
    """Sum one chunk's statistics. Each point lies under four splines, so enters four transforms."""
    count, size = nuclei.num_channels * NUM_SPLINES, len(box.basis.eigenvalues)
    waves, products, projections = (
        x.new_zeros(shape) for shape in [(count, size), (count, count), (z.shape[1], count)]
    )
    for rows, features in supports(nuclei, x):
        weighted = features * weights[rows, None]
        products += weighted.T @ features
        projections += z[rows].T @ weighted
        for j in features.any(0).nonzero()[:, 0]:
            inside = features[:, j] != 0
            waves[j] += box.analyze(x[rows[inside]], weighted[inside, j])
    return CoreSums(waves, products, projections)


def core_variance(nuclei: PairFeatures, box: ModeBox, x: Tensor, covariance: Tensor) -> Tensor:
    """What radial functions add to a variance `n`, from their `R x (m + R)` covariances."""
    variances, size = x.new_zeros(len(x)), len(box.basis.eigenvalues)
    for rows, features in supports(nuclei, x):
        variances[rows] = (features @ covariance[:, size:] * features).sum(1)
        for j in features.any(0).nonzero()[:, 0]:
            inside = features[:, j] != 0
            with_waves = box.synthesize(x[rows[inside]], covariance[j, :size]).to(x)
            variances[rows[inside]] += 2 * features[inside, j] * with_waves
    return variances


def fourier_coefficients(nuclei: PairFeatures, basis: FourierBasis, to_cell: Tensor) -> Tensor:
    """`R x m`: each radial feature's coefficients in the basis, by a radial integral.

    `to_cell` takes the fractional coordinates of the primitive cell to those of the group's.
    """
    steps = (torch.arange(2000).to(to_cell) + 0.5) / 2000
    radii = nuclei.cutoff * steps**2  # dense where the splines are
    volumes = 4 * math.pi * radii**2 * 2 * nuclei.cutoff * steps / len(steps)
    shapes = torch.sinc(radii[:, None] * basis.eigenvalues.sqrt() / math.pi)
    transforms = (nuclei.splines(radii) * volumes[:, None]).T @ shapes
    placement = nuclei.placement
    members = nn.functional.one_hot(nuclei.channels).to(to_cell).T
    structure_factors = members @ basis(placement.origin[1:] @ to_cell) / placement.cell.det().abs()  # type: ignore[index,operator]
    return (structure_factors[:, None] * transforms).flatten(0, 1)


def shell_of(nuclei: PairFeatures, x: Tensor) -> Tensor:
    """Which shell around its nearest nucleus each of `n x 3` points is in."""
    return torch.bucketize(nuclei.clearance(x.detach()), SHELL_RADII.to(x))


class StratifiedSample:
    """A bounded random sample of the data from every shell, however few points are in it."""

    def __init__(self, nuclei: PairFeatures) -> None:
        self._nuclei, self._generator = nuclei, torch.Generator().manual_seed(0)
        self._kept: list[Tensor] = []

    def add(self, x: Tensor, values: Tensor) -> None:
        """Offer `n x 3` points and their `n x k` values."""
        random_keys = torch.rand(len(x), dtype=x.dtype, generator=self._generator)
        tables = [random_keys, shell_of(self._nuclei, x), x, values]
        if self._kept:
            tables = [torch.cat(pair) for pair in zip(self._kept, tables, strict=True)]
        order = tables[0].argsort()
        by_shell = [order[tables[1][order] == i] for i in range(len(SHELL_RADII) + 1)]
        rows = torch.cat([in_shell[:POINTS_PER_SHELL] for in_shell in by_shell])
        self._kept = [table[rows] for table in tables]

    def residual_variances(self, mean: Callable[[Tensor], Tensor]) -> Tensor:
        """A function's mean squared residuals `shells x k`. An empty shell copies the nearest."""
        _, shells, x, values = self._kept
        squares = (mean(x) - values) ** 2
        filled = shells.unique()
        nearest = filled[(torch.arange(len(SHELL_RADII) + 1)[:, None] - filled).abs().argmin(1)]
        return torch.stack([squares[shells == shell].mean(0) for shell in nearest])


class Features(nn.Module):
    """The plane waves, and then any radial functions: `... x d` to `... x (m + R)`."""

    def __init__(self, basis: FourierBasis, nuclei: PairFeatures | None) -> None:
        super().__init__()
        self.basis, self.nuclei = basis, nuclei

    def forward(self, x: Tensor) -> Tensor:
        """The waves and then the radial functions, at `... x d` points."""
        return (
            self.basis(x) if self.nuclei is None else torch.cat([self.basis(x), self.nuclei(x)], -1)
        )

    def by_fft(self, x: Tensor, weights: Tensor, group: CrystalGroup) -> Tensor:
        """`self(x) @ weights.T`, `n x S`, at many points `n x d`, by a non-uniform FFT."""
        box, size = ModeBox(self.basis, group), len(self.basis.eigenvalues)
        waves = torch.stack([box.synthesize(x, series) for series in weights[:, :size]], 1)
        return waves.to(x) + self.radial_sum(x, weights)

    def radial_sum(self, x: Tensor, weights: Tensor) -> Tensor:
        """The radial part `n x S` of `self(x) @ weights.T`, for weights `S x (m + R)`."""
        values = x.new_zeros(len(x), len(weights))
        for rows, features in [] if self.nuclei is None else supports(self.nuclei, x):
            values[rows] = features @ weights[:, len(self.basis.eigenvalues) :].T
        return values
