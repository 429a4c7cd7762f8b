"""Training the learned potential, on as many forces as keep its cost bounded."""

import math
import warnings
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from invariant_gp.atomistic.potential.features import PointFeatures
from invariant_gp.atomistic.potential.model import AtomicGP
from invariant_gp.atomistic.potential.periodic import PeriodicGP
from invariant_gp.kernels.base import evaluate, shift, slope_covariance
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.models.data import gradient_data, training_data
from invariant_gp.models.training.evidence import DECISIVE_EVIDENCE
from invariant_gp.models.training.units import MIN_CHECKED_VALUES
from invariant_gp.support.arrays import ArrayLike, as_tensor, cholesky
from invariant_gp.support.caches import one_pass

MACKAY_STEPS = 3  # of the fixed-point iteration for the variances; each costs a factorisation
PRIOR_COUNT = 4.0  # the prior on a variance weighs as much as this many observations
# The cost is cubic in the number of forces, so the model gets those on a limited number of atoms.
MAX_ATOMS_PER_CALCULATION = 40
MIN_ATOMS_PER_CALCULATION = 4  # kept even if the total then exceeds `MAX_TOTAL_ATOMS`
MAX_TOTAL_ATOMS = 400  # over all calculations together
RECENT_COUNT = 4  # this many latest calculations, and the lowest, keep the most forces
# To check that values are energies, the potential is compared with pure noise of at least this
# variance, in eV². Values that scatter less only make the error bars too wide, so need no warning.
MIN_SCATTER_VARIANCE = 1.0
OTHER_PROPERTY_ADVICE = (
    "For any other property, fit BoTorch's `SingleTaskGP(features, values[:, None], "
    "covar_module=ScaleKernel(MaternKernel()))` to `space.features(space.encode_all(structures))`."
)


def fit_on_arrays(
    space: Any, X: ArrayLike, y: ArrayLike, gradients: ArrayLike, baseline: object
) -> AtomicGP:
    """What `fit` gives for `n` structures, whose positions and gradients may be `n x N x 3`."""
    x = as_tensor(X, "X")
    x, Y, _ = training_data(x.flatten(1) if x.ndim == 3 else x, y, None, space.dim)
    if x.shape[1] != space.dim or Y.shape[1] != 1:
        raise ValueError(
            f"This space takes `n x {space.dim // 3} x 3` positions, and `n` energies."
        )
    slopes = torch.full_like(x, torch.nan)
    if gradients is not None:
        given = as_tensor(gradients, "forces", allow_nan=True)
        slopes = gradient_data(given.flatten(1), x, space.dim)
    x, energies = x.detach(), Y.detach()[:, 0]
    if gradients is None and _is_far_likelier_as_noise(space, x, energies):
        warnings.warn(
            "The values do not behave like energies in eV (for a formula, eV per atom), which the "
            "model of this space assumes, so its error bars may be far off. "
            f"{OTHER_PROPERTY_ADVICE}",
            stacklevel=4,
        )
    cheap = None if baseline is None else space.cheap_model(baseline)
    return fit_potential(space, x, energies, slopes, cheap)


def _is_far_likelier_as_noise(space: Any, X: Tensor, Y: Tensor) -> bool:
    """Whether independent normal values about their mean explain `Y` better than a potential."""
    if len(Y) < MIN_CHECKED_VALUES:
        return False
    variance = max(float(Y.var()), MIN_SCATTER_VARIANCE)
    as_noise = -(len(Y) - 1) * (math.log(variance) + float(Y.var()) / variance) / 2
    return as_noise > log_evidence(space, X, Y, torch.full_like(X, torch.nan)) + DECISIVE_EVIDENCE


def fit_potential(space: Any, X: Tensor, Y: Tensor, gradients: Tensor, baseline: Any) -> AtomicGP:
    """A trained model of `n` energies and `n x 3N` gradients. A baseline stays if it helps."""
    models = (_untrained(space, X, Y, gradients, b) for b in dict.fromkeys([baseline, None]))
    model = max(models, key=train_by_mackay)
    model.space = space
    return model


def log_evidence(space: Any, X: Tensor, Y: Tensor, gradients: Tensor) -> float:
    """The data's log marginal likelihood under a potential with no baseline, up to a constant."""
    return train_by_mackay(_untrained(space, X, Y, gradients, None))


def _untrained(space: Any, X: Tensor, Y: Tensor, gradients: Tensor, baseline: Any) -> AtomicGP:
    kind = model_class(space.features)
    kept = _informative_gradients(space.free, Y, gradients) if kind is AtomicGP else gradients
    return kind(X, Y, kept, space.features, baseline)


def model_class(features: PointFeatures) -> type[AtomicGP]:
    """The potential that suits these features."""
    return PeriodicGP if features.environments.per_atom else AtomicGP


@torch.no_grad()
@one_pass()
def train_by_mackay(model: AtomicGP) -> float:
    """Learn the variances, and return the log evidence up to a constant.

    With `K = sum over t of v_t K_t` and `a = K^-1 y`, each step sets
    `v_t <- (v_t^2 a.K_t a + c u_t) / (v_t tr(K^-1 K_t) + c)`. That is MacKay's fixed point, Neural
    Computation 4, 415 (1992), under a prior of `c` observations of the usual variance `u_t`. A step
    costs one factorisation, where L-BFGS would need dozens.
    """
    count, used = len(model.train_targets), list(range(len(model.terms))) + [-2, -1]
    terms = [_joint_covariance(model, term.base_kernel) for term in model.terms.values()]
    residuals, (X,) = _residuals(model), model.train_inputs
    level = evaluate(model.prior.kernels[-1], X, X)
    is_energy = (torch.arange(len(residuals)) >= len(residuals) - count).double()
    noises = torch.stack([is_energy, 1 - is_energy])

    def solved(variances: Tensor) -> tuple[Tensor, Tensor]:
        covariance = torch.diag(variances[-2:] @ noises)
        covariance[-count:, -count:] += level
        for variance, term in zip(variances.tolist(), terms, strict=False):
            covariance.add_(term, alpha=variance)
        factor = cholesky(covariance)
        return factor, torch.cholesky_solve(residuals[:, None], factor)[:, 0]

    variances = usual = model.prior_variances[used]
    for _ in range(MACKAY_STEPS):
        factor, weights = solved(variances)
        inverse = torch.cholesky_inverse(factor).mT
        fits = torch.stack([*(term @ weights @ weights for term in terms), *noises @ weights**2])
        traces = [term.flatten() @ inverse.flatten() for term in terms]
        counts = variances * torch.stack([*traces, *noises @ inverse.diagonal()])
        variances = (variances**2 * fits + PRIOR_COUNT * usual) / (counts + PRIOR_COUNT)
        variances[:-2] = variances[:-2].minimum(model.features.crystals.largest_growth * usual[:-2])
        variances[-2:] = variances[-2:].maximum(usual[-2:])

    model.log_variances = model.log_variances.index_put((torch.tensor(used),), variances.log())
    factor, weights = solved(variances)
    if isinstance(model.covar_module, ConditionedKernel):
        model.covar_module.keep_factor(factor[:-count, :-count])
    return float(-weights @ residuals / 2 - factor.diagonal().log().sum())


def _joint_covariance(model: AtomicGP, kernel: Kernel) -> Tensor:
    """A kernel's covariance of all that was observed: the gradients, and then the energies."""
    X = model.train_inputs[0]
    if not isinstance(model.covar_module, ConditionedKernel):
        return evaluate(kernel, X, X)
    slopes = model.covar_module.slopes
    mixed = slope_covariance(kernel, slopes, X)
    gradients = torch.cat([slope_covariance(kernel, slopes, slopes), mixed], 1)
    return torch.cat([gradients, torch.cat([mixed.T, evaluate(kernel, X, X)], 1)])


def _residuals(model: AtomicGP) -> Tensor:
    """The observed gradients and energies, less the prior mean's."""
    energies = model.train_targets - shift(model.prior, model.train_inputs[0])
    if not isinstance(model.covar_module, ConditionedKernel):
        return energies
    return torch.cat([model.covar_module.residuals(), energies])


def _informative_gradients(free: Tensor, energies: Tensor, gradients: Tensor) -> Tensor:
    """Keep the forces on free atoms that are largest, or unlike those of the last calculation.

    Far from a defect, forces are small and barely change. Those left out become NaN.
    """
    forces = gradients.view(len(gradients), -1, 3)
    sizes = torch.einsum("nij,bnj->bni", free, forces.nan_to_num()).norm(dim=2)
    changes = (forces - forces.roll(1, 0)).nan_to_num().norm(dim=2)
    scores = sizes + changes * torch.where(free.any(2).any(1), 0.5, 0.05)
    ranks = scores.argsort(1, descending=True).argsort(1)

    full = min(MAX_ATOMS_PER_CALCULATION, len(free))
    spare = (MAX_TOTAL_ATOMS - (RECENT_COUNT + 1) * full) // max(len(forces) - RECENT_COUNT - 1, 1)
    counts = torch.full((len(forces),), min(max(spare, MIN_ATOMS_PER_CALCULATION), full))
    counts[-RECENT_COUNT:] = counts[energies.argmin()] = full
    return forces.masked_fill((ranks >= counts[:, None])[..., None], torch.nan).flatten(1)
