"""From data to a trained model."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from invariant_gp.models.data import Data, Orbits, read_data
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.defaults import crystal_of
from invariant_gp.models.diagnostics import (
    unexplained_share,
    warn_if_contradicted,
    warn_if_gradients_disagree,
    warn_if_too_few,
    warn_if_values_outrun_gradients,
)
from invariant_gp.models.outliers import find_outliers, warn_of_outliers
from invariant_gp.models.spaces import EmbeddedSpace, InputSpace
from invariant_gp.models.training.choice import choose_model
from invariant_gp.models.training.dense import best_trained, calibrate, pooled_or_oriented
from invariant_gp.models.training.forces import model_of_forces
from invariant_gp.models.training.subsets import TRAINING_POINTS, by_priority, fit_on_subsets
from invariant_gp.models.training.units import warn_unless_energies
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.support.arrays import ArrayLike, as_tensor, unmasked
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.group import CrystalGroup

if TYPE_CHECKING:
    from invariant_gp.models.fourier import FourierGP

# Up to this many points, a kernel without radial functions is tried too. Larger data sets have
# points near enough to the nuclei to determine those functions.
MAX_POINTS_TO_TRY_SMOOTH = TRAINING_POINTS
# A finite-rank model may grow to two basis functions per orbit, or to this many if that is more.
MIN_BASIS_LIMIT = 128
MIN_BASIS_LIMIT_WITH_REPEATS = 1024  # means of repeated measurements show finer detail
DEFAULT_NU = 2.5  # the Matern smoothness; the orbifold kernel supports no other value
MAX_DENSE_ROWS = 12_000  # values and gradient components; training on so many takes about 10 GiB
NEEDS_DENSE = (
    "a space, more than three dimensions, further columns, gradients, symmetry_breaking, "
    "a baseline, kernel='orbifold' or known noise on several outputs"
)

logger = logging.getLogger("invariant_gp")


class _Options(NamedTuple):
    """The arguments of `fit` that say which model to train."""

    kernel: str | None
    nu: float
    symmetry_breaking: bool
    max_functions: int | None
    baseline: Any


@with_autograd()
def fit(
    X: ArrayLike,
    y: ArrayLike,
    group: object = None,
    *,
    kernel: str | None = None,
    nu: float = 2.5,
    noise_variance: ArrayLike = None,
    gradients: ArrayLike = None,
    forces: ArrayLike = None,
    symmetry_breaking: bool = False,
    max_functions: int | None = None,
    baseline: object = None,
    energy: bool = True,
    robust: bool = True,
) -> Any:
    """Build an invariant GP in float64 and train it. Warns if the data contradict the group.

    Above 600 points the default kernel is trained on a part of them, and then given up to 4,000.
    Above 2,000 points most fits give a `FourierGP`, whose cost is linear. The manual's section
    "Large data" has the table.

    Without a group, `fit(structures, y)` models a property of crystals of any elements and space
    groups. It then takes only `noise_variance` and `robust`, and NaN marks an unknown value.

    Args:
        X: `n x D`: `d` fractional coordinates, then any further columns in any units. Without
            a group: `n` ASE or pymatgen structures, or their paths; or a `CrystalPool`.
        y: `n`, or `n x m` for several outputs, in any units; but see `energy`. With forces on a
            group, NaN marks a point that has only its force. With None, no point has a value, and
            the potential is zero at the first point. Rows that a NumPy mask hides are left out.
        group: The group; or a search space, with its points or their encodings as `X`. A
            flexible space gives its learned potential, and takes `n x N x 3` forces.
        kernel: `"orbifold"` (the default), `"spectral"`, or `"auto"` for the better by evidence.
        nu: The spectral kernel's smoothness; `math.inf` for the heat kernel. Any value but 2.5
            makes that kernel the default.
        noise_variance: Known variances (squared standard errors): one number, or shaped like
            `y`. By default the noise is learned.
        gradients: `n x d` or `n x D` *Cartesian* gradients of `y`, in its units per cell unit,
            with NaN where unknown.
        forces: In place of `gradients`, their negatives, as electronic-structure codes print them.
        symmetry_breaking: Add a lattice-periodic term for what breaks the symmetry, and see
            `InvariantGP.broken_symmetry_share`.
        max_functions: Fit a `FourierGP` of up to this many basis functions, as `fit_chunks` does.
        baseline: A fitted model of a cheap approximation; or, for a space, a calculator or
            function to learn one from. Its weight is learned, and a useless one is dropped.
        energy: A space of atoms takes `y` for energies in eV, and warns if they seem not to be.
            Give False for any other property or unit. A group assumes no unit.
        robust: Leave out rows whose value or force is a gross error, with an `OutlierWarning`;
            `model.outliers` has them. Cusps and other true extremes stay. False keeps all rows.
    """
    gradients = _gradients_from(gradients, forces)
    if group is None or hasattr(group, "_orbits"):
        from invariant_gp.models.crystals.fitting import fit_crystals  # fields do not need it

        others = kernel, gradients, max_functions, baseline
        if symmetry_breaking or nu != DEFAULT_NU or any(option is not None for option in others):
            raise ValueError(
                "A fit of structures takes only noise_variance and robust. For points in a cell, "
                "give their group."
            )
        return fit_crystals(X, y, noise_variance, group, robust)
    if max_functions is not None and max_functions < 1:
        raise ValueError(f"max_functions must be at least 1; got {max_functions}.")
    if kernel is None and nu != DEFAULT_NU:
        kernel = "spectral"
    if isinstance(group, InputSpace):
        group = group if energy else group.of_property()
        X = group.as_inputs(X)
    if isinstance(group, InputSpace) and group._has_own_model:
        if kernel or symmetry_breaking or max_functions or noise_variance is not None:
            raise ValueError("This space has a model of its own. Give only forces and a baseline.")
        return group._fit(X, y, gradients, baseline)

    if baseline is not None and isinstance(group, InputSpace):
        baseline = group.cheap_model(baseline)
    options = _Options(kernel, nu, symmetry_breaking, max_functions, baseline)
    if lacks_values := _lacks_values(y, gradients):
        data = _read_forces(X, y, noise_variance, gradients, group, baseline)
    else:
        data = read_data(X, y, noise_variance, gradients, crystal_of(group)[1])
        _check_values(data, group, options)
    is_outlier = torch.zeros(len(data.x), dtype=torch.bool)
    if robust:
        is_outlier = find_outliers(data, group, baseline, symmetry_breaking)
    outliers, data = data.rows[is_outlier].numpy(), data.at(~is_outlier)
    warn_of_outliers(outliers, stacklevel=3)
    warn_if_too_few(data, group, baseline, stacklevel=3)

    model: InvariantGP | FourierGP
    if isinstance(group, CrystalGroup):
        model = (_fit_forces if lacks_values else _fit_field)(data, group, options)
    else:
        if isinstance(group, EmbeddedSpace) and data.slopes is None:
            warn_unless_energies(group, data.x, data.Y, stacklevel=3)
        model = _fit_dense(data, group, options)
    model.outliers = outliers
    return model


def _gradients_from(gradients: ArrayLike, forces: ArrayLike) -> ArrayLike:
    if forces is None:
        return gradients
    if gradients is not None:
        raise ValueError("Give either gradients or forces: each is the other's negative.")
    return -as_tensor(forces, "forces", allow_nan=True)


def _lacks_values(y: ArrayLike, gradients: ArrayLike) -> bool:
    if y is None or gradients is None:
        return y is None
    return bool(as_tensor(unmasked(y), "y", allow_nan=True).isnan().any())


def _check_values(data: Data, group: object, options: _Options) -> None:
    """Check data in which every point has a value."""
    if not len(data.x):
        raise ValueError("Every row is masked. Give at least one point and its value.")
    if _needs_dense(data, group, options) and options.max_functions:
        warnings.warn(
            f"max_functions has no effect on a dense GP, which is needed for {NEEDS_DENSE}.",
            stacklevel=4,
        )


def _read_forces(
    X: ArrayLike,
    y: ArrayLike,
    noise_variance: ArrayLike,
    gradients: ArrayLike,
    group: object,
    baseline: object,
) -> Data:
    """Read data in which some or all points have only a force. Their values become NaN."""
    if gradients is None or not isinstance(group, CrystalGroup) or baseline is not None:
        raise ValueError("Points without a value need forces and a group, and take no baseline.")
    if y is None and noise_variance is not None:
        raise ValueError(
            "noise_variance applies to the values, so leave it out if y is None. "
            "The forces' noise is learned."
        )
    values = as_tensor([math.nan] * len(X) if y is None else y, "y", allow_nan=True).detach()
    data = read_data(X, values.nan_to_num(), noise_variance, gradients, group.dim)
    if data.x.shape[1] > group.dim or data.Y.shape[1] > 1:
        raise ValueError("Points without a value need data of one output, and no further columns.")
    return data._replace(Y=values.view(-1, 1)[data.rows])


def _fit_forces(data: Data, group: CrystalGroup, options: _Options) -> InvariantGP:
    """The dense model of a group, where some or all of the points have only their forces."""
    x, Y, Yvar, slopes, _ = data
    assert slopes is not None
    _check_dense_size(int(Y.isfinite().sum() + slopes.isfinite().sum()))
    if (is_known := Y[:, 0].isfinite()).any():
        warn_if_gradients_disagree(x[is_known], Y[is_known], slopes[is_known], group)
        warn_if_values_outrun_gradients(Y[is_known], slopes, group)
    build = partial(
        model_of_forces, x, Y, Yvar, slopes, group, symmetry_breaking=options.symmetry_breaking
    )
    return best_trained(build(kernel=name, nu=nu) for name, nu in _kernels(options).items())[1]


def _kernels(options: _Options) -> dict[str, float]:
    """The kernels to try, with their smoothness."""
    if options.kernel == "auto":
        return {"orbifold": DEFAULT_NU, "spectral": options.nu}
    return {options.kernel or "orbifold": options.nu}


def _needs_dense(data: Data, group: object, options: _Options) -> bool:
    """Whether one of the cases in `NEEDS_DENSE` holds."""
    return (
        not isinstance(group, CrystalGroup)
        or not data.x.shape[1] == group.dim <= 3
        or data.slopes is not None
        or options.symmetry_breaking
        or options.baseline is not None
        or options.kernel not in (None, "auto", "spectral")
        or (data.Yvar is not None and data.Y.shape[1] > 1)
    )


def _fit_field(data: Data, group: CrystalGroup, options: _Options) -> InvariantGP | FourierGP:
    """Choose the model for a group, train it, and check the data against the group."""
    x, Y, Yvar, slopes, _ = data
    orbits = Orbits(x, Y, group)
    # Symmetry copies are informative if they bring gradients, or if the symmetry is in doubt.
    counts_all = slopes is not None or options.symmetry_breaking
    independent = data if counts_all else data.at(orbits.is_independent)
    choice = choose_model(
        len(x),
        options.kernel,
        needs_dense=_needs_dense(data, group, options),
        has_max_functions=options.max_functions is not None,
        has_known_noise=Yvar is not None,
        has_atoms=group.atoms is not None,
        repeats_few_points=orbits.count <= TRAINING_POINTS and bool(orbits.is_repeat.any()),
    )
    if choice == "by evidence":
        sample = independent.at(by_priority(independent.x, group)[:TRAINING_POINTS])
        is_spectral = _fit_dense(sample, group, options).kernel_name == "spectral"
        choice = "fourier" if is_spectral else "subset"
    if choice == "dense":
        model = _fit_dense(independent, group, options)
        if slopes is not None:
            warn_if_gradients_disagree(x, Y, slopes, group)
        return _checked(model, data, group, orbits)
    if choice == "subset" and (partial_model := fit_on_subsets(x, Y, group, orbits)) is not None:
        return _checked(partial_model, data, group, orbits)
    return _fit_finite_rank(data, group, options, orbits)


def _fit_dense(data: Data, group: object, options: _Options) -> InvariantGP:
    """Train each dense model that the options allow on all these rows, and keep the best."""
    x, Y, Yvar, slopes, _ = data
    _check_dense_size(len(x) + (0 if slopes is None else int(slopes.isfinite().sum())))
    build = partial(
        InvariantGP,
        x,
        Y,
        train_Yvar=Yvar,
        symmetry_breaking=options.symmetry_breaking,
        train_gradients=slopes,
    )
    baselines = dict.fromkeys([options.baseline, None])

    def models(form: object) -> Iterator[InvariantGP]:
        for name, smoothness in _kernels(options).items():
            yield from (build(form, kernel=name, nu=smoothness, baseline=b) for b in baselines)

    evidence, model = pooled_or_oriented(group, models)
    if isinstance(group, CrystalGroup) and model.has_nuclei and len(x) <= MAX_POINTS_TO_TRY_SMOOTH:
        smooth = next(part for part in model.modules() if isinstance(part, JointEmbedding))
        rivals = (build(smooth, baseline=cheap) for cheap in baselines)
        return _unless_smooth_is_better(model, evidence, rivals)
    return model


def _checked(model: InvariantGP, data: Data, group: CrystalGroup, orbits: Orbits) -> InvariantGP:
    """Warn if the data contradict the group, and calibrate the model's intervals."""
    if not model.symmetry_breaking:
        warn_if_contradicted(data.x, data.Y, group, max(unexplained_share(model), orbits.scatter))
    calibrate(model, group)
    return model


def _unless_smooth_is_better(
    model: InvariantGP, evidence: float, rivals: Iterable[InvariantGP]
) -> InvariantGP:
    """Keep `model`, unless a rival without radial functions has better evidence or errors.

    Such a rival extrapolates better into the nuclei of a field that has no cusps there.
    """
    rival_evidence, rival = best_trained(rivals)
    explains_more = unexplained_share(rival) < unexplained_share(model)
    return rival if rival_evidence > evidence or explains_more else model


def _check_dense_size(rows: int) -> None:
    if rows > MAX_DENSE_ROWS:
        raise ValueError(
            f"A dense GP takes at most {MAX_DENSE_ROWS} values and gradient components. Give "
            f"fewer, or drop what needs it: {NEEDS_DENSE}."
        )


def _fit_finite_rank(
    data: Data, group: CrystalGroup, options: _Options, orbits: Orbits
) -> FourierGP:
    from invariant_gp.models.training.fourier import train_on_chunks  # small fits never load it

    X, Y, Yvar, *_ = data
    logger.warning(
        "Fitting all %d points (%d orbits) with the finite-rank spectral GP.", len(X), orbits.count
    )
    min_limit = MIN_BASIS_LIMIT_WITH_REPEATS if orbits.is_repeat.any() else MIN_BASIS_LIMIT
    ample = max(2 * orbits.count, min_limit)
    most = options.max_functions or min(_max_functions(group), ample)
    known = [] if Yvar is None else [Yvar.clamp(min=1e-12 * float(Y.var(correction=0)) + 1e-100)]
    independent = int(orbits.is_independent.sum())
    model = train_on_chunks([(X, Y, *known)], group, options.nu, most, independent, orbits.scatter)
    warn_if_contradicted(X, Y, group, max(orbits.scatter, float(model.noise.detach().max())))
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
    from invariant_gp.models.training.fourier import train_on_chunks  # small fits never load it

    if group.dim > 3:
        raise ValueError("Fast transforms need one to three dimensions. Use `fit` on fewer points.")
    return train_on_chunks(chunks, group, nu, max_functions or _max_functions(group))


def _max_functions(group: CrystalGroup) -> int:
    return min(4096, 98_304 // len(group.primitive.rotations))
