"""From data to a trained model."""

import logging
from collections.abc import Iterable
from functools import partial

from torch import Tensor

from invariant_gp._arrays import ArrayLike, as_tensor
from invariant_gp.models.data import gradient_data, training_data
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.diagnostics import (
    unexplained_share,
    warn_if_contradicted,
    warn_if_gradients_disagree,
)
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.fourier_training import train_on_chunks
from invariant_gp.models.statistics import merge_orbits
from invariant_gp.models.training import calibrate, train
from invariant_gp.symmetry.group import CrystalGroup

DENSE_POINTS = 2000  # above this, `fit` prefers the finite-rank model
MAX_DENSE_ROWS = 12_000  # about 10 GiB while training

logger = logging.getLogger("invariant_gp")


def fit(
    X: ArrayLike,
    y: ArrayLike,
    group: CrystalGroup,
    *,
    kernel: str | None = None,
    nu: float = 2.5,
    noise_variance: ArrayLike = None,
    gradients: ArrayLike = None,
    forces: ArrayLike = None,
    symmetry_breaking: bool = False,
    max_functions: int | None = None,
) -> InvariantGP | FourierGP:
    """Build an invariant GP in float64 and train it. Warns if the data contradict the group.

    Above 2,000 points it switches to a `FourierGP`, whose cost is linear, and logs that. Further
    columns, gradients, `symmetry_breaking` and `kernel="orbifold"` keep the dense `InvariantGP`.

    Args:
        X: `n x D`: `d` fractional coordinates, then any further columns in any units.
        y: `n`, or `n x m` for several outputs, in any units.
        group: The group.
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
    """
    if not isinstance(group, CrystalGroup):
        raise TypeError(f"group must be a CrystalGroup, as from `space_group`; got {group!r}.")
    x, Y, Yvar = training_data(X, y, noise_variance, group.dim)
    x, Y = x.detach(), Y.detach()
    if x.ndim > 2:
        raise ValueError(f"X must be `n x D`; got {tuple(x.shape)}. For batches, use InvariantGP.")
    if forces is not None:
        if gradients is not None:
            raise ValueError("Give either gradients or forces: each is the other's negative.")
        gradients = -as_tensor(forces, "forces", allow_nan=True)
    plain = x.shape[1] == group.dim <= 3 and gradients is None and not symmetry_breaking
    plain &= kernel in (None, "auto", "spectral") and (Yvar is None or Y.shape[1] == 1)
    if len(x) > DENSE_POINTS and plain:
        return _fit_finite_rank(x, Y, Yvar, group, nu, max_functions)

    slopes = None if gradients is None else gradient_data(gradients, x, group.dim)
    if len(x) + (0 if slopes is None else slopes.isfinite().sum()) > MAX_DENSE_ROWS:
        raise ValueError(
            f"A dense GP takes at most {MAX_DENSE_ROWS} values and gradient components. Give "
            "fewer, or drop what needs it: further columns, gradients, symmetry_breaking, "
            "kernel='orbifold' or known noise on several outputs."
        )
    choices = {"orbifold": 2.5, "spectral": nu} if kernel == "auto" else {kernel or "orbifold": nu}
    build = partial(
        InvariantGP, x, Y, group, Yvar, symmetry_breaking=symmetry_breaking, train_gradients=slopes
    )
    model = max(
        (build(kernel=name, nu=smoothness) for name, smoothness in choices.items()), key=train
    )
    if slopes is not None:
        warn_if_gradients_disagree(x, Y, slopes, group)
    if not symmetry_breaking:
        warn_if_contradicted(x, Y, group, unexplained_share(model))
    calibrate(model, group)
    return model


def _fit_finite_rank(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, group: CrystalGroup, nu: float, most: int | None
) -> FourierGP:
    merged = merge_orbits(group, X, Y, Yvar)
    orbits = len(merged[0])
    logger.warning(
        "Fitting all %d points (%d orbits) with the finite-rank spectral GP.", len(X), orbits
    )
    most = most or min(_max_functions(group), max(2 * orbits, 128))
    model = train_on_chunks([merged], group, nu, most)
    # Averaging over orbits hides from the model whatever differed within them.
    averaged_away = (1 - merged[1].var(0, correction=0) / Y.var(0)).nan_to_num(0, 0, 0).abs()
    warn_if_contradicted(X, Y, group, float(averaged_away.maximum(model.noise.detach()).max()))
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
