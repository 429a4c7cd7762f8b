"""From data to a trained model."""

import logging
from collections.abc import Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from invariant_gp.models.atomic import AtomicGP
from invariant_gp.models.data import gradient_data, training_data
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.defaults import crystal_of
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.fourier.statistics import independent_rows
from invariant_gp.models.inference.diagnostics import (
    unexplained_share,
    warn_if_contradicted,
    warn_if_gradients_disagree,
)
from invariant_gp.models.training.atomic import fit_potential
from invariant_gp.models.training.dense import best_trained, calibrate
from invariant_gp.models.training.fourier import train_on_chunks
from invariant_gp.models.training.subsets import TRAINING_POINTS, fit_on_subsets
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.spaces.atoms.flexible.space import FlexibleSpace
from invariant_gp.support.arrays import ArrayLike, as_tensor
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.group import CrystalGroup

DENSE_POINTS = 2000  # above this, `fit` prefers the finite-rank model
# More than this come near enough to the nuclei to pin radial functions down.
SPARSE_POINTS = TRAINING_POINTS
MAX_DENSE_ROWS = 12_000  # about 10 GiB while training

logger = logging.getLogger("invariant_gp")


@with_autograd()
def fit(
    X: ArrayLike,
    y: ArrayLike,
    group: Any,
    *,
    kernel: str | None = None,
    nu: float = 2.5,
    noise_variance: ArrayLike = None,
    gradients: ArrayLike = None,
    forces: ArrayLike = None,
    symmetry_breaking: bool = False,
    max_functions: int | None = None,
    baseline: Any = None,
) -> Any:
    """Build an invariant GP in float64 and train it. Warns if the data contradict the group.

    Above 600 points the default kernel is trained on a part of them, and then given one point of
    each orbit: up to 4,000, chosen by their errors. Above 2,000 points these get a `FourierGP`,
    whose cost is linear: a group without atoms, known or loud noise, `kernel="spectral"` and
    `max_functions`. Further columns, gradients, `symmetry_breaking` and `kernel="orbifold"` always
    train a dense `InvariantGP` on all points.

    Args:
        X: `n x D`: `d` fractional coordinates, then any further columns in any units.
        y: `n`, or `n x m` for several outputs, in any units.
        group: The group; or a search space, with its points or their encodings as `X`. A
            flexible space gives its learned potential, and takes `n x N x 3` forces.
        kernel: `"orbifold"` (the default), `"spectral"`, or `"auto"` for the better by evidence.
        nu: The spectral kernel's smoothness; `math.inf` for the heat kernel.
        noise_variance: Known variances (squared standard errors): one number, or shaped like
            `y`. By default the noise is learned.
        gradients: `n x d` or `n x D` *Cartesian* gradients of `y`, in its units per cell unit,
            with NaN where unknown.
        forces: The same with the opposite sign, as electronic-structure codes print them.
        symmetry_breaking: Add a lattice-periodic term for what breaks the symmetry, and see
            `InvariantGP.broken_symmetry_share`.
        max_functions: For a `FourierGP`, as in `fit_chunks`.
        baseline: A fitted model of a cheap approximation; or, for a space, a calculator or
            function to learn one from. Its weight is learned, and a useless one is dropped.
    """
    if forces is not None:
        if gradients is not None:
            raise ValueError("Give either gradients or forces: each is the other's negative.")
        gradients = -as_tensor(forces, "forces", allow_nan=True)
    X = group.as_inputs(X) if hasattr(group, "as_inputs") else X
    if isinstance(group, FlexibleSpace):
        if kernel or symmetry_breaking or max_functions or noise_variance is not None:
            raise ValueError("A flexible space has one model. Give only its forces and a baseline.")
        return _fit_all_atoms(X, y, group, gradients, baseline)
    crystal, dim = crystal_of(group)
    x, Y, Yvar = training_data(X, y, noise_variance, dim)
    x, Y = x.detach(), Y.detach()
    if x.ndim > 2:
        raise ValueError(f"X must be `n x D`; got {tuple(x.shape)}. For batches, use InvariantGP.")
    plain = group is crystal and x.shape[1] == dim <= 3 and kernel in (None, "auto", "spectral")
    plain &= gradients is None and baseline is None and not symmetry_breaking
    is_large = len(x) > DENSE_POINTS and plain and (Yvar is None or Y.shape[1] == 1)
    takes_defaults = plain and kernel is None and nu == 2.5 and not max_functions and Yvar is None
    if takes_defaults and len(x) > TRAINING_POINTS and (group.atoms is not None or not is_large):
        model, leaves_noise = fit_on_subsets(x, Y, group)
        if not leaves_noise:  # only a model of all points would average that away
            return _checked(model, x, Y, group)
    if is_large:
        return _fit_finite_rank(x, Y, Yvar, group, nu, max_functions)

    slopes = None if gradients is None else gradient_data(gradients, x, dim)
    _check_dense_size(len(x) + (0 if slopes is None else int(slopes.isfinite().sum())))
    if baseline is not None and hasattr(group, "cheap_model"):
        baseline = group.cheap_model(baseline)
    choices = {"orbifold": 2.5, "spectral": nu} if kernel == "auto" else {kernel or "orbifold": nu}
    build = partial(
        InvariantGP,
        x,
        Y,
        train_Yvar=Yvar,
        symmetry_breaking=symmetry_breaking,
        train_gradients=slopes,
    )
    baselines = dict.fromkeys([baseline, None])
    evidence, model = best_trained(
        build(group, kernel=name, nu=smoothness, baseline=cheap)
        for name, smoothness in choices.items()
        for cheap in baselines
    )
    if not isinstance(group, CrystalGroup):
        return model
    if model.has_nuclei and len(x) <= SPARSE_POINTS:
        smooth = next(part for part in model.modules() if isinstance(part, JointEmbedding))
        rivals = (build(smooth, baseline=cheap) for cheap in baselines)
        model = _unless_smooth_is_better(model, evidence, rivals)
    if slopes is not None:
        warn_if_gradients_disagree(x, Y, slopes, group)
    return _checked(model, x, Y, group)


def _fit_all_atoms(
    X: ArrayLike, y: ArrayLike, space: FlexibleSpace, gradients: ArrayLike, baseline: Any
) -> AtomicGP:
    """The learned potential of `n` structures, whose positions and gradients may be `n x N x 3`."""
    x = as_tensor(X, "X")
    x, Y, _ = training_data(x.flatten(1) if x.ndim == 3 else x, y, None, space.dim)
    if x.shape[1] != space.dim or Y.shape[1] != 1:
        raise ValueError(
            f"This space takes `n x {space.dim // 3} x 3` positions, and `n` energies."
        )
    slopes = torch.full_like(x, torch.nan)
    if gradients is not None:
        slopes = gradient_data(
            as_tensor(gradients, "forces", allow_nan=True).flatten(1), x, space.dim
        )
    cheap = None if baseline is None else space.cheap_model(baseline)
    return fit_potential(space, x.detach(), Y.detach()[:, 0], slopes, cheap)


def _checked(model: InvariantGP, x: Tensor, Y: Tensor, group: CrystalGroup) -> InvariantGP:
    """Warn if the data contradict the group, and calibrate the model's intervals."""
    if not model.symmetry_breaking:
        within_orbits = (
            independent_rows(group.orbit_labels(x), Y)[1]
            if len(x) > model.train_targets.shape[-1]
            else 0
        )
        warn_if_contradicted(x, Y, group, max(unexplained_share(model), within_orbits))
    calibrate(model, group)
    return model


def _unless_smooth_is_better(
    model: InvariantGP, evidence: float, rivals: Iterable[InvariantGP]
) -> InvariantGP:
    """A field that is smooth even at its nuclei is extrapolated into them better by waves."""
    rival_evidence, rival = best_trained(rivals)
    explains_more = unexplained_share(rival) < unexplained_share(model)
    return rival if rival_evidence > evidence or explains_more else model


def _check_dense_size(rows: int) -> None:
    if rows > MAX_DENSE_ROWS:
        raise ValueError(
            f"A dense GP takes at most {MAX_DENSE_ROWS} values and gradient components. Give "
            "fewer, or drop what needs it: further columns, gradients, symmetry_breaking, "
            "a baseline, kernel='orbifold' or known noise on several outputs."
        )


def _fit_finite_rank(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, group: CrystalGroup, nu: float, most: int | None
) -> FourierGP:
    labels = group.orbit_labels(X)
    orbits, (independent, within_orbits) = int(labels.max()) + 1, independent_rows(labels, Y)
    logger.warning(
        "Fitting all %d points (%d orbits) with the finite-rank spectral GP.", len(X), orbits
    )
    most = most or min(_max_functions(group), max(2 * orbits, 128))
    known = [] if Yvar is None else [Yvar.clamp(min=1e-12 * float(Y.var()) + 1e-100)]
    model = train_on_chunks([(X, Y, *known)], group, nu, most, independent)
    warn_if_contradicted(X, Y, group, max(within_orbits, float(model.noise.detach().max())))
    return model


def fit_chunks(
    chunks: Iterable[tuple[ArrayLike, ...]],
    group: CrystalGroup,
    *,
    nu: float = 2.5,
    max_functions: int | None = None,
) -> FourierGP:
    """Fit data that need not fit in memory, in one pass.

    Each row counts as an independent observation, so leave out symmetry copies. The data are not
    checked against the group.

    Args:
        chunks: Yields `(X, y)` or `(X, y, noise_variance)`, shaped as for `fit`. Each costs one
            FFT, so make them large: about a million rows.
        group: A group in one to three dimensions.
        nu: The spectral kernel's smoothness.
        max_functions: The basis grows while the evidence does, up to this size: by default 4,096,
            or 2,048 for the largest cubic groups. Memory grows as its square, time as its cube.
    """
    if group.dim > 3:
        raise ValueError("Fast transforms need one to three dimensions. Use `fit` on fewer points.")
    return train_on_chunks(chunks, group, nu, max_functions or _max_functions(group))


def _max_functions(group: CrystalGroup) -> int:
    return min(4096, 98_304 // len(group.primitive.rotations))
