"""One Gauss-Newton step for the displacements of a lattice, under a GP prior.

The pixel at `p` shows the motif at `p - u(p)`, where `u` is a plane, a smooth field and an offset
for each scan line. The field's kernel is squared exponential: a product over the axes, whose
eigenfunctions are products too (Saatci, thesis, Cambridge 2011, chapter 5). The two length scales
and all amplitudes maximise the evidence, so that an undistorted image gets no displacements.

Pixels are summed over *segments* of a scan line, and those over square *blocks*, whose centres are
the GP's nodes. The first axis of a vector holds its `x` and `y`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

MIN_LENGTH_SCALE = 1.5  # of the kernel, in blocks; a block is usually half a cell wide
LENGTH_STEP = 1.6  # the ratio between the length scales that are tried
AMPLITUDES = np.geomspace(1e-4, 1e2, 31)  # pixels; the trial amplitudes of the field and offsets
LOG_EVIDENCE_DROP_95 = 2.0  # the fall from the maximum that bounds a 95% interval
MIN_LOG_EVIDENCE = 6.0  # a field or offsets that gain less are taken to be absent
# Wobble counts if its variance exceeds the noise's by the fraction
# `SIGNIFICANT_WOBBLE / sqrt(rows of blocks)`, which is about four standard errors.
SIGNIFICANT_WOBBLE = 10.0
MIN_RELATIVE_EIGENVALUE = 1e-10  # of a kernel's largest; eigenfunctions below it are dropped
MAX_SOLVER_STEPS = 40  # of conjugate gradients; the next Gauss-Newton step goes on from there


class Distortion(NamedTuple):
    """Displacements in pixels.

    Attributes:
        field: The plane and the smooth field, `2 x rows x columns`.
        offsets: The offsets of the scan lines, `2 x rows`.
        gradient_variances: The posterior variance of `d field_i / d x_j`, `2 x 2`.
    """

    field: np.ndarray
    offsets: np.ndarray
    gradient_variances: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The field and the offsets together."""
        return self.field + self.offsets[..., None]


class _Axis:
    """The kernel along one axis, as its eigenfunctions at the nodes and at the pixels."""

    def __init__(self, nodes: np.ndarray, length: float, max_modes: int) -> None:
        self.nodes, self.length = nodes, length
        variances, self.vectors = np.linalg.eigh(self._kernel(nodes))
        self.is_kept = variances > MIN_RELATIVE_EIGENVALUE * variances[-1]
        self.is_kept[:-max_modes] = False  # the smaller the variance, the shorter the wave
        self.variances = variances * self.is_kept

    def features(self, places: np.ndarray) -> np.ndarray:
        """Features `n x F` that, with standard normal weights, give a GP with this kernel."""
        scaled = self.vectors[:, self.is_kept] / np.sqrt(self.variances[self.is_kept])
        return self._kernel(places) @ scaled

    def _kernel(self, places: np.ndarray) -> np.ndarray:
        distances = (places[:, None] - self.nodes) / self.length
        return np.exp(-0.5 * distances.clip(-10, 10) ** 2)  # subnormal numbers are slow


class _Prior(NamedTuple):
    """The kernels along `y` and `x`, and each component's likeliest and largest amplitude."""

    down: _Axis
    across: _Axis
    amplitudes: np.ndarray
    largest: np.ndarray
    log_evidence: float


def refined(
    distortion: Distortion,
    residual: np.ndarray,
    slopes: np.ndarray,
    block: int,
    shortest_wave: float,
) -> Distortion:
    """The displacements that best explain a residual, to first order.

    Args:
        distortion: The displacements so far.
        residual: The image less its model, `rows x columns`.
        slopes: The model's derivatives by the displacement, and 0 at the pixels left out.
        block: The side of a block, in pixels.
        shortest_wave: The field has no shorter period than this, in pixels.
    """
    data = _Linearised(distortion, residual, slopes, block)
    prior = data.likeliest_prior(shortest_wave)
    weights, offsets = data.solved(prior)
    y, x = map(np.arange, residual.shape)
    down, across = prior.down.features(y), prior.across.features(x)
    field = data.plane_at(y, x) + down @ weights @ across.T
    variances = data.posterior_variances(prior, prior.largest)
    # The mean squares of each axis's features, and of their slopes.
    squares = [((f**2).mean(0), (np.gradient(f, axis=0) ** 2).mean(0)) for f in (down, across)]
    by_x, by_y = (
        squares[0][0] @ variances @ squares[1][1],
        squares[0][1] @ variances @ squares[1][0],
    )
    return Distortion(field, offsets, np.column_stack([by_x, by_y]))


class _Linearised:
    """The Gaussian likelihood of the displacement of each segment.

    With the slopes `J` and the residuals `r` of its pixels, a segment has the precision
    `sum of J J^T / noise`, and the log likelihood has the gradient
    `sum of J r / noise` at its current displacement.
    """

    def __init__(
        self, distortion: Distortion, residual: np.ndarray, slopes: np.ndarray, block: int
    ) -> None:
        self._block, (rows, columns) = block, residual.shape
        self._y, self._x = (self._means(np.arange(size), -1) for size in (rows, columns))
        gradients = self._sums(slopes * residual, -1)
        precisions = np.stack([self._sums(slopes * slope, -1) for slope in slopes])
        # Measured on blocks, the noise includes any correlation between neighbouring pixels.
        noise = (self._sums(gradients, -2) ** 2).sum() / np.trace(precisions).sum()
        self._gradients, self._precisions = gradients / noise, precisions / noise
        self._current = self._means(distortion.total, -1)
        diagonal = np.einsum("iirs->irs", self._precisions)
        block_precisions = self._sums(diagonal, -2)
        is_used = block_precisions.sum(0) > 0
        self._coverage, self._noise = is_used.mean(), 1 / block_precisions[:, is_used].mean(1)
        # Estimate each node's displacement from its own pixels. An empty block keeps its value.
        own = self._means(self._current, -2) + self._noise[:, None, None] * self._sums(
            self._gradients, -2
        )
        y, x = np.meshgrid(self._y, self._x, indexing="ij")
        terms = np.stack([np.ones_like(x), y, x], -1)
        self._plane = np.linalg.lstsq(terms[is_used], own[:, is_used].T)[0]
        self._at_nodes = own - self.plane_at(self._y, self._x)
        jitter = _jitter_variances(distortion.offsets, self._gradients.sum(-1), diagonal.sum(-1))
        self._offset_variances = np.maximum(jitter, self._wobble_variances())

    def plane_at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The affine part of the displacements, on the grid of these rows and columns."""
        constant, by_y, by_x = self._plane[..., None, None]
        return constant + by_y * y[:, None] + by_x * x

    def likeliest_prior(self, shortest_wave: float) -> _Prior:
        """The prior with the most evidence: first equal length scales, then each axis in turn."""
        count = 1 + int(math.log(2 * max(len(self._y), len(self._x)), LENGTH_STEP))
        lengths = MIN_LENGTH_SCALE * self._block * LENGTH_STEP ** np.arange(count)
        downs, acrosses = (
            [_Axis(nodes, length, 2 + int(2 * np.ptp(nodes) / shortest_wave)) for length in lengths]
            for nodes in (self._y, self._x)
        )

        def best(priors: list[_Prior]) -> _Prior:
            return max(priors, key=lambda prior: prior.log_evidence)

        prior = best([self._prior(*axes) for axes in zip(downs, acrosses, strict=True)])
        prior = best([self._prior(prior.down, across) for across in acrosses])
        return best([self._prior(down, prior.across) for down in downs])

    def solved(self, prior: _Prior) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest weights `2 x F x G` of the features, and offsets of the scan lines."""
        rows = np.arange(self._current.shape[1])
        down, across = prior.down.features(rows), prior.across.features(self._x)
        line_precisions = np.moveaxis(self._precisions.sum(-1), -1, 0)
        line_covariances = np.linalg.inv(line_precisions + np.diag(1 / self._offset_variances))
        prior_precisions = prior.amplitudes[:, None, None] ** -2

        def times_precision(field: np.ndarray) -> np.ndarray:
            return np.einsum("ijrs,jrs->irs", self._precisions, field)

        def offsets_for(gradients: np.ndarray) -> np.ndarray:
            return np.einsum("rij,jr->ir", line_covariances, gradients.sum(-1))

        def on_weights(gradients: np.ndarray) -> np.ndarray:
            """The gradient by the features' weights, with the offsets eliminated."""
            offsets = np.broadcast_to(offsets_for(gradients)[..., None], gradients.shape)
            return down.T @ (gradients - times_precision(offsets)) @ across

        def normal_product(vector: np.ndarray) -> np.ndarray:
            weights = vector.reshape(variances.shape)
            data_term = on_weights(times_precision(down @ weights @ across.T))
            return (data_term + prior_precisions * weights).ravel()

        # On a whole and even grid the features are independent, which gives a close first guess.
        variances = self.posterior_variances(prior, prior.amplitudes)
        modes, spectrum, noise = self._in_modes(prior.down, prior.across)
        kept = np.s_[:, *np.ix_(prior.down.is_kept, prior.across.is_kept)]
        guess = variances * (modes * np.sqrt(spectrum) / noise)[kept]
        gradients = self._gradients + times_precision(self._current - self.plane_at(rows, self._x))
        shape = guess.size, guess.size
        matrix = LinearOperator(shape, normal_product, dtype=float)
        inverse = LinearOperator(shape, lambda vector: variances.ravel() * vector, dtype=float)
        remainder = on_weights(gradients).ravel() - matrix @ guess.ravel()
        change, _ = cg(matrix, remainder, rtol=1e-3, maxiter=MAX_SOLVER_STEPS, M=inverse)
        weights = guess + change.reshape(guess.shape)
        return weights, offsets_for(gradients - times_precision(down @ weights @ across.T))

    def posterior_variances(self, prior: _Prior, amplitudes: np.ndarray) -> np.ndarray:
        """The weights' posterior variances `2 x F x G`, if all blocks had the mean precision."""
        _, spectrum, noise = self._in_modes(prior.down, prior.across)
        variances = 1 / (amplitudes[:, None, None] ** -2 + spectrum / noise)
        return variances[:, *np.ix_(prior.down.is_kept, prior.across.is_kept)]

    def _wobble_variances(self) -> np.ndarray:
        """The variances of the lines' offsets that explain the scatter between rows of blocks.

        A wobble that lasts for several lines would otherwise pass for strain. The third differences
        between rows of blocks see periods of one or two cells, and hardly any smooth field.
        """
        differences = np.diff(self._at_nodes.mean(-1), 3)
        variances = (differences**2).sum(-1) / max(differences.shape[-1], 1) / math.comb(6, 3)
        noise = self._noise / len(self._x)
        is_significant = variances > noise * (1 + SIGNIFICANT_WOBBLE / np.sqrt(len(self._y)))
        return self._block * (variances - noise) * is_significant

    def _prior(self, down: _Axis, across: _Axis) -> _Prior:
        """The amplitudes with the most evidence, for given kernels."""
        modes, spectrum, noise = self._in_modes(down, across)
        # Empty blocks add no scatter, which would bias the fit, so add their expected noise.
        squares = modes**2 + (1 - self._coverage) * noise
        kept = np.s_[:, *np.ix_(down.is_kept, across.is_kept)]
        ratios, scores = ((v / noise)[kept].reshape(2, -1) for v in (spectrum, squares))
        ratios, scores = ratios.astype(np.float32), scores.astype(np.float32)
        evidences = np.array([_log_evidence(np.float32(a**2) * ratios, scores) for a in AMPLITUDES])
        evidences -= (np.log(noise) + squares / noise).sum((1, 2)) / 2
        is_allowed = evidences > evidences.max(0) - LOG_EVIDENCE_DROP_95
        largest = (AMPLITUDES[:, None] * is_allowed).max(0)
        return _Prior(down, across, _likeliest(evidences), largest, evidences.max(0).sum())

    def _in_modes(self, down: _Axis, across: _Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of eigenfunctions: the data, the kernel's variance, and the noise's."""
        line_variances = self._offset_variances[:, None] / self._block * across.vectors.sum(0) ** 2
        modes = down.vectors.T @ self._at_nodes @ across.vectors
        noise = np.broadcast_to((self._noise[:, None] + line_variances)[:, None], modes.shape)
        return modes, np.outer(down.variances, across.variances), noise

    def _sums(self, values: np.ndarray, axis: int) -> np.ndarray:
        starts = np.arange(0, values.shape[axis], self._block)
        return np.add.reduceat(values, starts, axis).astype(float)

    def _means(self, values: np.ndarray, axis: int) -> np.ndarray:
        counts = self._sums(np.ones(values.shape[axis]), 0)
        return self._sums(values, axis) / (counts if axis == -1 else counts[:, None])


def _jitter_variances(
    offsets: np.ndarray, gradients: np.ndarray, precisions: np.ndarray
) -> np.ndarray:
    """The likeliest variances of independent offsets, from the sums over each line."""
    scores = (gradients + precisions * offsets) ** 2 / precisions.clip(min=1e-30)
    evidences = [_log_evidence(amplitude**2 * precisions, scores) for amplitude in AMPLITUDES]
    return _likeliest(np.array(evidences)) ** 2


def _likeliest(evidences: np.ndarray) -> np.ndarray:
    """Each component's likeliest amplitude if it clearly beats the smallest; else the smallest."""
    return AMPLITUDES[evidences.argmax(0) * (evidences.max(0) > evidences[0] + MIN_LOG_EVIDENCE)]


def _log_evidence(ratios: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The log evidence for a signal over noise alone, in independent data along the last axis.

    Args:
        ratios: Each datum's variance from the signal, over that from the noise.
        scores: Each datum's square, over the noise's variance.
    """
    return (scores * ratios / (1 + ratios) - np.log1p(ratios)).sum(-1, dtype=float) / 2
