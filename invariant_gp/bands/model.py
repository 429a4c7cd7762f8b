"""All bands at once, through sums over bands that stay smooth where bands cross."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from invariant_gp.bands.columns import ColumnGPs, candidate_spectra
from invariant_gp.bands.coverage import Coverage, ZoneGroup
from invariant_gp.bands.empty_lattice import EmptyLattice, offset_and_slope
from invariant_gp.errors import SymmetryWarning
from invariant_gp.kernels.spectral import SpectralKernel
from invariant_gp.models.data import equivalence_labels
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import Z_95, ArrayLike, as_points, as_tensor, sobol
from invariant_gp.support.progress import with_progress
from invariant_gp.symmetry.group import CrystalGroup

MIN_K_POINTS = 6  # distinct ones; fewer leave too few leave-one-out errors to scale the error bars
MAX_K_POINTS = 1500  # distinct ones; the cost of the fit grows as their cube
FUNCTIONS_PER_POINT = 12  # basis functions per k-point; more resolve finer detail, and cost more
MAX_FUNCTIONS = 4096  # bounds the time and memory that the basis takes

# The Gaussians `f_j` of the smooth sums over bands, which `BandModel` explains.
GAUSSIAN_WIDTHS = 1.5, 3.0, 6.0, 12.0  # times a band's rms change between neighbouring k-points
GAUSSIAN_SPACING = 0.6  # widths between neighbouring centres, so that the Gaussians overlap
TOP_BAND_CLEARANCE = 1.5  # widths from a centre to the highest band, above which bands are missing
FREE_BANDS_PER_BAND = 2  # free-electron bands per calculated one, to reach beyond every Gaussian

# The Levenberg-Marquardt solver, which finds the energies that fit the predicted sums.
MAX_SOLVER_STEPS = 40  # bounds the time spent on k-points that converge slowly
SOLVER_TOLERANCE = 1e-2  # a k-point has converged once a step changes chi-squared by less
BLOCK_BANDS = 24  # bands that are solved for together; the cost of a step grows as their cube
BLOCK_OVERLAP = 8  # bands that a block shares with each neighbouring block
CHUNK_SIZE = 256  # k-points at a time, so that the large arrays stay in the processor's cache

# The error bars, and the limits of the sums.
CORRELATION_INFLATION = 2.5  # multiplies each sum's variance, since neighbouring sums err alike
SMALL_SAMPLE_INFLATION = 1.0  # n points understate their errors by about this over sqrt(n)
MIN_SUM_STD = 1e-6  # the floor on a sum's standard deviation, which keeps its weight finite
ENERGY_RESOLUTION = 1e-5  # relative to the bands' range: the error left by the solver and rounding
COVERED_SHARE = 0.95  # the share of the leave-one-out errors that the error bars must cover
# The sums may push a band only so far into a gap. This share of any further shift that they ask for
# is added, in quadrature, to its standard deviation.
REJECTED_SHIFT_SHARE = 0.3
MAX_SUMS_PER_BAND = 16  # a mesh of 24 a side needs 11, and flat bands would need hundreds
ACOUSTIC_CONE_ERROR = 0.25  # how far an acoustic mode may stray from a cone, over its frequency

# The checks of the input.
METRIC_TOLERANCE = 0.05  # relative, on squared lengths; two functionals' lattices differ by less
MAX_BASELINE_MISFIT = 0.5  # share of the dispersion; a baseline that misses more is of other bands
# Levels within this share of the bands' range count as equal. Equivalent k-points that differ by
# five times as much give a warning.
LEVEL_TOLERANCE = 2e-3
CHECKED_BAND_SHARE = 0.75  # only the lowest bands are compared; codes converge the highest poorly


class BandModel:
    """Interpolates sorted bands over the Brillouin zone. `fit_bands` makes one.

    Sorted bands `e_n(k)` have kinks where they cross, but `s_j(k) = sum over n of f_j(e_n(k))` has
    none, for Gaussians `f_j` that die out below the highest band. So there is a GP for each `e_n`
    and for each `s_j`, whose trend is the same sum for free electrons. At a new k the energies
    minimise the sum of both sets' squared misfits, each over its variance. The standard deviations
    are scaled to cover the leave-one-out errors.

    Attributes:
        group: The group in reciprocal space.
        X: The distinct k-points `n x 3` that it was fitted to.
        Y: Their eigenvalues, shaped as they were given.
        trusted_bands: How many of the lowest bands the smooth sums constrain. Higher ones come near
            bands that were not calculated, keep their kinks, and are less accurate.
        metadata: Anything that JSON can hold. It is saved with the model.
    """

    _file_kind = "bands"

    def __init__(
        self, X: Tensor, Y: Tensor, group: CrystalGroup, baseline: "BandModel | None" = None
    ) -> None:
        self.X, self.Y, self.group, self.baseline = X, Y, group, baseline
        self.metadata: dict[str, object] = {}
        self.coverage = Coverage(X, group)
        self.sampled_axes = self.coverage.axes
        self._has_phonons = isinstance(group, ZoneGroup) and group.phonons
        self._unit = float(Y.max() - Y.min()) or 1.0  # the tolerances are relative to this range
        kernel = SpectralKernel(group, num_functions=1)
        kernel.basis = self._basis = _basis_for(group, self.sampled_axes, len(X))
        radius = float(np.pi / self._basis.eigenvalues[1].sqrt())
        features, spectra = self._basis(X), candidate_spectra(kernel, radius)
        is_free = self.sampled_axes.all() and baseline is None
        num_free_bands = FREE_BANDS_PER_BAND * Y.shape[-1]
        self._empty_lattice = EmptyLattice(group, num_free_bands) if is_free else None
        levels, squares = Y.reshape(-1, *Y.shape[-2:]) / self._unit, self._squares(X)
        gaps = group.distance(X, X).fill_diagonal_(torch.inf)
        steps = (levels - levels[:, gaps.argmin(1)]).abs()
        self._slopes = (steps / gaps.amin(1)[:, None]).amax(1, keepdim=True)
        self._spins = [
            _Spin(features, spectra, squares, *spin, baseline is None, self._has_phonons)
            for spin in zip(levels, steps, self._baseline_levels(X)[0], strict=True)
        ]
        inherited = [] if baseline is None else [baseline.trusted_bands]
        self.trusted_bands: int = min([spin.trusted for spin in self._spins] + inherited)

    @torch.no_grad()
    def predict(self, k: ArrayLike) -> tuple[Tensor, Tensor]:
        """The sorted energies and standard deviations at `m x 3` fractional k, shaped as `Y`."""
        points = as_points(k, 3, "k").reshape(-1, 3)
        labels = self.group.orbit_labels(points)
        chunks = points[np.unique(labels.numpy(), return_index=True)[1]].split(CHUNK_SIZE)
        parts = [
            self._predict_with_cones(x)
            for x in with_progress(chunks, [1] * len(chunks), "Interpolating")
        ]
        mean, std = self._unit * torch.cat(parts, -2)[..., labels, :]
        return (mean, std) if self.Y.ndim == 3 else (mean[0], std[0])

    def predict_gradient(self, k: ArrayLike) -> tuple[Tensor, Tensor]:
        """The Cartesian gradients `dE/dk` and their standard deviations, shaped as `Y` by 3.

        They are the group velocities times hbar, in eV Å for eigenvalues in eV. Where bands touch,
        they are the mean of the slopes on both sides.
        """
        points = as_points(k, 3, "k").reshape(-1, 3)
        step = 1e-4 * self.group.lattice.shortest
        offsets = step * self.group.cell.inverse()
        probes = torch.stack([points[:, None] + offsets, points[:, None] - offsets])
        mean, std = (
            part.unflatten(-2, probes.shape[:3]).movedim(-2, -1) for part in self.predict(probes)
        )
        slopes = -mean.diff(dim=-4).squeeze(-4) / (2 * step)
        # An error vanishes at the calculated k-points, and so changes within half their spacing.
        largest = self.predict(sobol(64, 3) * self.sampled_axes)[1]  # between the k-points
        typical = largest.square().mean(-2, keepdim=True).sqrt().maximum(std.mean((-4, -1)))
        return slopes, (np.pi * typical / self.spacing)[..., None].expand_as(slopes)

    @property
    def spacing(self) -> float:
        """The usual distance between neighbouring k-points."""
        return float(self.group.distance(self.X, self.X).fill_diagonal_(torch.inf).amin(1).median())

    def _squares(self, k: Tensor) -> Tensor:
        """The empty lattice's `|k + G|^2`. A slab's electrons are not free, and get a constant."""
        if self._empty_lattice is None:
            return k.new_zeros(len(k), self.Y.shape[-1])
        return self._empty_lattice(k)

    def _baseline_levels(self, k: Tensor) -> Tensor:
        """The baseline's energies and standard deviations `2 x spins x m x bands`, or zeros."""
        spins, count = self.Y.shape[:-2].numel(), self.Y.shape[-1]
        if self.baseline is None:
            return k.new_zeros(2, spins, len(k), count)
        moments = torch.stack(self.baseline.predict(k))[..., :count] / self._unit
        return moments.reshape(2, -1, *moments.shape[-2:]).expand(2, spins, -1, -1)

    def _predict_with_cones(self, k: Tensor) -> Tensor:
        """As `_predict`, but acoustic modes fall linearly to Gamma from the nearest k-point."""
        if not self._has_phonons:
            return self._predict(k)
        offsets, known = self._from_gamma(k), self._from_gamma(self.X).norm(dim=1)
        radius = known[known > 1e-6 * known.max()].min()
        shares = offsets.norm(dim=1, keepdim=True) / radius
        is_near, moments = shares[:, 0] < 1, self._predict(k)
        if not is_near.any():
            return moments
        shares = shares[is_near]
        rim, rim_std = self._predict(self.group.to_fractional(offsets[is_near] / (shares + 1e-12)))
        mean, std = moments[:, :, is_near]
        on_rim, here = (part.abs().argsort()[..., :3].sort().values for part in (rim, mean))
        cones = shares * rim.gather(2, on_rim)
        shape_error = ACOUSTIC_CONE_ERROR * (1 - shares) * cones
        cone_std = (shares * rim_std.gather(2, on_rim)).hypot(shape_error)
        mean, order = mean.scatter(2, here, cones).sort()
        moments[:, :, is_near] = torch.stack(
            [mean, std.scatter(2, here, cone_std).gather(2, order)]
        )
        return moments

    def _from_gamma(self, k: Tensor) -> Tensor:
        """The shortest Cartesian vectors `m x 3` that are equivalent to fractional k-points."""
        return self.group.lattice.minimum_image(self.group.to_cartesian(k * self.sampled_axes))

    def _predict(self, k: Tensor) -> Tensor:
        """Energies and standard deviations over `_unit` at `m x 3` k: `2 x spins x m x bands`."""
        features, squares = self._basis(k), self._squares(k)
        cheap, cheap_std = self._baseline_levels(k)
        spins = zip(self._spins, cheap, strict=True)
        mean, std = torch.stack([spin.predict(features, squares, c) for spin, c in spins], 1)
        # Leaving a point out shows the errors only as far away as its neighbours are.
        unseen = self._slopes * self.coverage.remoteness(k)[:, None]
        return torch.stack([mean, (std**2 + cheap_std**2 + unseen**2).sqrt()])


class _Spin:
    """The GPs of one spin's `n x bands` levels, fitted to their difference from a baseline's.

    If the levels are complete, as phonons are, none comes near a band that was not calculated.
    """

    def __init__(
        self,
        features: Tensor,
        spectra: Tensor,
        squares: Tensor,
        levels: Tensor,
        steps: Tensor,
        cheap: Tensor,
        uses_sums: bool,
        is_complete: bool,
    ) -> None:
        self._bands = ColumnGPs(features, spectra, levels - cheap)
        guess, variance = self._bands.left_out
        guess, self.trusted = guess + cheap, levels.shape[1]
        self._sums: ColumnGPs | None = None
        overlaps = levels.amax(0)[:-1] - levels.amin(0)[1:]
        # Whether there is a gap below each band, and above the last.
        self._is_gap = pad(overlaps < ENERGY_RESOLUTION, (1, 1))
        self._centres, self._widths = _gaussians(levels, steps, is_complete)
        if uses_sums and len(self._centres):
            self._offset, self._slope = offset_and_slope(levels, squares)
            sums = self._windows(levels).sum(2)
            self._sums = ColumnGPs(features, spectra, sums, self._free_sums(squares))
            if not is_complete:
                self.trusted = int((levels.amax(0) < self._centres.max()).sum())
            guess, variance, _ = self._solve_levels(guess, variance, *self._sums.left_out)
        scores = (guess.sort().values - levels).abs() / variance.sqrt()
        self._min_std = ENERGY_RESOLUTION * (levels.max() - levels.min())
        self._widening = _widening(scores) * (1 + SMALL_SAMPLE_INFLATION / len(levels) ** 0.5)

    def predict(self, features: Tensor, squares: Tensor, cheap: Tensor) -> Tensor:
        """The sorted energies and their standard deviations, `2 x m x bands`."""
        mean, variance = self._bands.mean(features) + cheap, self._bands.variance(features)
        least = self._min_std
        if self._sums is not None:
            free_sums = self._free_sums(squares)
            sums = self._sums.mean(features, free_sums), self._sums.variance(features)
            mean, variance, contradiction = self._solve_levels(mean, variance, *sums)
            least = least.hypot(contradiction)
        return torch.stack([mean.sort().values, (self._widening * variance.sqrt()).hypot(least)])

    def _free_sums(self, squares: Tensor) -> Tensor:
        """The sums `m x J` over the bands of free electrons, from their `|k + G|^2`."""
        return self._windows(self._offset + self._slope * squares).sum(2)

    def _windows(self, levels: Tensor, used: Tensor | slice = slice(None)) -> Tensor:
        """Each Gaussian at each level, `f_j(e_n)`, shaped `m x J x bands`."""
        offsets = levels[:, None] - self._centres[used, None]
        return offsets.square_().div_(-2 * self._widths[used, None] ** 2).exp_()

    def _solve_levels(
        self, guess: Tensor, variance: Tensor, sums: Tensor, sum_variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The levels `m x bands` that fit both sets of predictions, solved for in blocks.

        Also returns their variances, and a standard deviation for the two sets' disagreement.
        """
        levels, spread, count = guess.sort().values, variance.clone(), guess.shape[1]
        guess = levels.clone()
        for start in range(0, max(count - BLOCK_OVERLAP, 1), BLOCK_BANDS - BLOCK_OVERLAP):
            block = slice(start, start + BLOCK_BANDS)
            reach = (TOP_BAND_CLEARANCE + 1) * self._widths
            low, high = guess[:, block].aminmax()
            used = (self._centres + reach > low) & (self._centres - reach < high)
            if not used.any():
                continue
            # The other bands count as known, and their uncertainty blurs the sums.
            is_other = torch.ones(count, dtype=torch.bool)
            is_other[block] = False
            others = self._windows(levels[:, is_other], used)
            slopes = self._slopes(levels[:, is_other], others, used)
            blur = (slopes**2 * spread[:, None, is_other]).sum(2)
            found = self._least_squares(
                guess[:, block],
                variance[:, block],
                sums[:, used] - others.sum(2),
                sum_variance[:, used] + blur,
                used,
            )
            new = slice(BLOCK_OVERLAP // 2 if start else 0, None)
            levels[:, block][:, new], spread[:, block][:, new] = (part[:, new] for part in found)
        spread = (spread * variance).sqrt()  # Laplace's approximation alone is overconfident
        # The sums hardly tell nearly degenerate bands apart, and would split one off into a gap.
        splittings = pad(guess.diff(), (1, 1), value=torch.inf)
        lowest = (guess - splittings[:, 1:]).where(self._is_gap[:-1], -torch.inf)
        highest = (guess + splittings[:, :-1]).where(self._is_gap[1:], torch.inf)
        kept = levels.clamp(lowest, highest)
        return kept, spread, REJECTED_SHIFT_SHARE * (levels - kept)

    def _slopes(self, levels: Tensor, windows: Tensor, used: Tensor) -> Tensor:
        """The derivatives `df_j / de_n` from the Gaussians' values `windows`, `m x J x bands`."""
        offsets = self._centres[used, None] - levels[:, None]
        return offsets.mul_(windows).div_(self._widths[used, None] ** 2)

    def _least_squares(
        self, guess: Tensor, variance: Tensor, sums: Tensor, sum_variance: Tensor, used: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The levels by Levenberg-Marquardt, and their variances by Laplace's approximation."""
        deviations = (CORRELATION_INFLATION * sum_variance + MIN_SUM_STD**2).sqrt()

        def misfit(levels: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Chi-squared, and half its gradient and its Gauss-Newton Hessian."""
            windows, pull = self._windows(levels, used), (levels - guess[rows]) / variance[rows]
            residuals = (windows.sum(2) - sums[rows]) / deviations[rows]
            jacobian = self._slopes(levels, windows, used) / deviations[rows, :, None]
            cost = residuals.square().sum(1) + (pull * (levels - guess[rows])).sum(1)
            hessian = jacobian.mT @ jacobian + (1 / variance[rows]).diag_embed()
            return cost, (residuals[:, None] @ jacobian)[:, 0] + pull, hessian

        # Split degenerate levels slightly, since levels that start equal would stay equal.
        levels = guess + 0.01 * variance.sqrt() * torch.linspace(-1, 1, guess.shape[1])
        rows, damping = torch.arange(len(guess)), torch.ones_like(guess[:, :1])
        cost, gradient, hessian = misfit(levels, rows)
        for _ in range(MAX_SOLVER_STEPS):
            damped = hessian[rows] + (damping[rows] / variance[rows]).diag_embed()
            trial = (levels[rows] - torch.linalg.solve(damped, gradient[rows])).sort().values
            new = misfit(trial, rows)
            gains = cost[rows] - new[0]
            for known, value in zip((levels, cost, gradient, hessian), (trial, *new), strict=True):
                known[rows[gains > 0]] = value[gains > 0]
            damping[rows] = torch.where(
                gains[:, None] > 0, damping[rows] / 3, 8 * damping[rows] + 1
            )
            if not len(rows := rows[gains.abs() > SOLVER_TOLERANCE]):
                break
        return levels, torch.linalg.inv(hessian).diagonal(0, 1, 2)


def _gaussians(levels: Tensor, steps: Tensor, is_complete: bool) -> tuple[Tensor, Tensor]:
    """The `J` centres and widths of the Gaussians: below the top band unless `is_complete`."""
    top = torch.inf if is_complete else float(levels[:, -1].min())
    step = float(steps.square().mean().sqrt())
    while step > ENERGY_RESOLUTION:
        by_width = [_gaussians_near_levels(levels, step * f, top) for f in GAUSSIAN_WIDTHS]
        centres, widths = torch.cat(by_width, 1)
        if len(centres) <= MAX_SUMS_PER_BAND * (levels.shape[1] + 4):
            return centres, widths
        step *= 2
    return levels.new_zeros(0), levels.new_zeros(0)


def _gaussians_near_levels(levels: Tensor, width: float, top: float) -> Tensor:
    """The centres and the width `2 x J` of Gaussians within two widths of a level, below `top`."""
    lowest, spacing = levels.min() - 2 * width, GAUSSIAN_SPACING * width
    nearest = ((levels - lowest) / spacing).round().unique()
    centres = lowest + spacing * (nearest[:, None] + torch.arange(-3, 4)).unique()
    is_below_top = centres < top - TOP_BAND_CLEARANCE * width
    centres = centres[is_below_top & (centres < levels.max() + width)]
    return torch.stack([centres, torch.full_like(centres, width)])


def _widening(scores: Tensor) -> Tensor:
    """For each band, the factor that covers its own and its neighbours' `n x bands` errors."""
    nearby = [scores[:, max(band - 2, 0) : band + 3] for band in range(scores.shape[1])]
    return torch.stack([part.quantile(COVERED_SHARE) for part in nearby]) / Z_95


def _basis_for(group: CrystalGroup, varying: Tensor, count: int) -> FourierBasis:
    """Star functions for `count` k-points, constant along any axis that was not sampled."""
    size = min(max(FUNCTIONS_PER_POINT * count, 256), MAX_FUNCTIONS)
    is_kept_apart = not group.rotations[:, varying][:, :, ~varying].any()
    if varying.all() or not is_kept_apart:
        return FourierBasis.whole_shells(group, size)
    rotations = group.rotations[:, varying][:, :, varying]
    axes = torch.linalg.inv(group.cell @ group.cell.T)[varying][:, varying].inverse()
    flat = CrystalGroup(rotations, 0 * rotations[:, 0], torch.linalg.cholesky(axes))
    basis = FourierBasis.whole_shells(flat, size)
    basis.waves = basis.waves @ torch.eye(3).double()[varying]
    return basis


def fit_bands(
    X: ArrayLike, Y: ArrayLike, group: CrystalGroup, *, baseline: Any = None
) -> BandModel:
    """Interpolate bands, or a phonon dispersion, from a coarse k-mesh.

    Args:
        X: `n x 3` k-points, fractional in the reciprocal cell. Equivalent ones count once.
        Y: `n x bands`, or `spins x n x bands`, in any unit. They must be the lowest bands, or
            neighbouring ones.
        group: In reciprocal space: `read_bands(...).group`, or a crystal's `reciprocal()`. With
            the latter, the bands are flat along an axis on which all k-points lie in one plane.
        baseline: A cheap calculation on a denser mesh, such as PBE under HSE, with at least as many
            bands: its `Bands`, or its model. Only the difference is then interpolated.
    """
    x, levels = as_points(X, 3, "X"), as_tensor(Y, "Y").sort(-1).values
    if x.ndim != 2 or levels.ndim not in (2, 3) or levels.shape[-2] != len(x):
        raise ValueError(
            f"X must be `n x 3`, and Y `n x bands` or `spins x n x bands`; got {tuple(x.shape)} "
            f"and {tuple(levels.shape)}."
        )
    if group.dim != 3 or group.translations.any():
        raise ValueError("Bands need the group in reciprocal space. Give `group.reciprocal()`.")
    rows = _distinct_rows(x, levels, group)
    if not MIN_K_POINTS <= len(rows) <= MAX_K_POINTS:
        raise ValueError(
            f"Interpolating takes {MIN_K_POINTS} to {MAX_K_POINTS} distinct k-points; these are "
            f"{len(rows)}. Calculate a {'denser' if len(rows) < MIN_K_POINTS else 'coarser'} mesh."
        )
    x, levels = x[rows], levels[..., rows, :]
    _check_coverage(Coverage(x, group))
    if baseline is not None and not isinstance(baseline, BandModel):
        baseline = fit_bands(baseline.X, baseline.Y, baseline.group)
    if baseline is not None:
        _check_baseline(baseline, x, levels, group)
    return BandModel(x, levels, group, baseline)


def _check_coverage(coverage: Coverage) -> None:
    distance = f"lie {coverage.reach:.1f} times farther from the k-points than those lie apart"
    if coverage.has_holes:
        raise ValueError(
            f"These k-points are only a path or a patch: parts of the Brillouin zone {distance}. "
            "Give a calculation on a mesh."
        )
    if coverage.is_thin:
        warnings.warn(
            f"Parts of the Brillouin zone {distance}, so the error bars are wide there. "
            f"Calculate more k-points along {coverage.thinnest_axis}.",
            stacklevel=3,
        )


def _check_baseline(baseline: BandModel, x: Tensor, levels: Tensor, group: CrystalGroup) -> None:
    """Refuse a baseline with too few bands or too many spins, or of another crystal or axes."""
    count = levels.shape[-1]
    if baseline.Y.shape[-1] < count:
        raise ValueError(f"The baseline has {baseline.Y.shape[-1]} bands, and needs {count}.")
    if baseline.Y.shape[:-2].numel() > levels.shape[:-2].numel():
        raise ValueError("The baseline has two spins, and these bands one. Give one that matches.")
    metric, other = (cell @ cell.T for cell in (group.cell, baseline.group.cell))
    lengths = metric.diagonal().sqrt()
    if ((metric - other).abs() > METRIC_TOLERANCE * lengths.outer(lengths)).any():
        raise ValueError(
            "The baseline has another cell, or other axes. Calculate it on the same structure."
        )
    lower = slice(max(1, int(CHECKED_BAND_SHARE * count)))
    missed = (levels - baseline.predict(x)[0][..., :count])[..., lower].std(-2).norm()
    if (share := float(missed / levels[..., lower].std(-2).norm())) > MAX_BASELINE_MISFIT:
        raise ValueError(
            f"The baseline misses {share:.0%} of the bands' dispersion, so it is of another "
            "crystal, other axes, other bands or another unit. Calculate it on the same structure."
        )


def _distinct_rows(x: Tensor, levels: Tensor, group: CrystalGroup) -> Tensor:
    """One row of each orbit, with a warning if the others disagree with it."""
    labels = equivalence_labels(x, group)
    rows = torch.tensor(np.unique(labels.numpy(), return_index=True)[1])
    lower = levels[..., : max(1, int(CHECKED_BAND_SHARE * levels.shape[-1]))]
    misfit = (lower[..., rows[labels], :] - lower).abs().max()
    if misfit > 5 * LEVEL_TOLERANCE * (lower.max() - lower.min()):
        warnings.warn(
            f"Equivalent k-points differ by up to {misfit:.3g}, so the bands do not have the group "
            f"{group.name}. Give a group of lower symmetry.",
            SymmetryWarning,
            stacklevel=3,
        )
    return rows
