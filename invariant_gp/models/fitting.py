"""From data to a trained model."""

import logging
from collections.abc import Iterable

from invariant_gp._arrays import ArrayLike, as_tensor
from invariant_gp.models.data import gradient_data, training_data
from invariant_gp.models.dense import InvariantGP, crystal_of
from invariant_gp.models.diagnostics import (
    unexplained_share,
    warn_if_contradicted,
    warn_if_gradients_disagree,
)
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.statistics import merge_orbits
from invariant_gp.models.training import calibrate, train, train_on_chunks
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
    crystal, dim = crystal_of(group)
    x, Y, Yvar = training_data(X, y, noise_variance, dim)
    x, Y = x.detach(), Y.detach()
    if x.ndim > 2:
        raise ValueError(
            f"X must have shape `n x {dim}`; got {tuple(x.shape)}. For batches, use InvariantGP."
        )
    if forces is not None:
        if gradients is not None:
            raise ValueError("Give either gradients or forces: each is the other's negative.")
        gradients = -as_tensor(forces, "forces", allow_nan=True)
    plain = x.shape[1] == dim <= 3 and gradients is None and not symmetry_breaking
    plain &= Yvar is None or Y.shape[1] == 1
    model: InvariantGP | FourierGP
    if len(x) > DENSE_POINTS and plain and kernel in (None, "auto", "spectral"):
        merged = merge_orbits(crystal, x, Y, Yvar)
        logger.warning(
            "Fitting all %d points (%d orbits) with the finite-rank spectral GP.",
            len(x),
            len(merged[0]),
        )
        most = max_functions or min(_max_functions(crystal), max(2 * len(merged[0]), 128))
        model = train_on_chunks([merged], crystal, nu, most)
        scatter = 1 - float((merged[1].var(0, correction=0) / Y.var(0).clamp(min=1e-300)).min())
        unexplained = max(
            float(model.noise.detach().max()), abs(scatter) * (Y.var(0) > 0).all().item()
        )
    else:
        if len(x) * (1 if gradients is None else 1 + dim) > MAX_DENSE_ROWS:
            raise ValueError(
                f"A dense GP takes at most {MAX_DENSE_ROWS} values and gradient components. Give "
                "fewer, or drop what needs it: further columns, gradients, symmetry_breaking, "
                "kernel='orbifold' or known noise on several outputs."
            )
        names = ["orbifold", "spectral"] if kernel == "auto" else [kernel or "orbifold"]
        candidates = [
            InvariantGP(
                x,
                Y,
                group,
                Yvar,
                kernel=name,
                nu=2.5 if (name, kernel) == ("orbifold", "auto") else nu,
                symmetry_breaking=symmetry_breaking,
                train_gradients=gradients,
            )
            for name in names
        ]
        model = max(candidates, key=train)
        unexplained = 0 if symmetry_breaking else unexplained_share(model)
        calibrate(model, crystal)
        if gradients is not None:
            warn_if_gradients_disagree(x, Y, gradient_data(gradients, x, dim), crystal)
    warn_if_contradicted(x, Y, crystal, unexplained)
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
