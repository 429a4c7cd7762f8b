"""Training the finite-rank model, with as many basis functions as the data call for."""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor

from invariant_gp._arrays import ArrayLike
from invariant_gp._isolation import quiet_numerics, with_autograd
from invariant_gp.errors import TruncationWarning
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.fourier.statistics import accumulate, product_basis
from invariant_gp.models.training.evidence import DECISIVE, log_prior, maximize
from invariant_gp.representations.fourier import FourierBasis, shell_ends
from invariant_gp.symmetry.group import CrystalGroup


@with_autograd()
def train_on_chunks(
    chunks: Iterable[tuple[ArrayLike, ...]],
    group: CrystalGroup,
    nu: float,
    max_functions: int,
    independent: int | None = None,
) -> FourierGP:
    """Read the data once, then double the basis for as long as the evidence grows."""
    largest = FourierBasis.whole_shells(group, max_functions)
    products = product_basis(group, largest)
    statistics = accumulate(chunks, group, largest, products, independent)
    ends = [*shell_ends(largest.eigenvalues).tolist(), len(largest.eigenvalues)]
    wanted = [
        max(max_functions >> k, 1) for k in reversed(range(max(2, max_functions.bit_length() - 6)))
    ]
    previous, evidence = None, -torch.inf
    for size in dict.fromkeys(next(end for end in ends if end >= n) for n in wanted):
        model = FourierGP(group, products, statistics, size, nu)
        reached = _train_fourier(model, previous)
        gain, evidence = reached - evidence, reached
        noise = model.likelihood.noise.detach()
        if noise.max() < 2e-8 or (gain < DECISIVE and model.noise.max() < 0.5):
            return model.eval()
        previous = model
    model.truncated = gain >= DECISIVE
    if model.truncated:
        warnings.warn(
            f"{size} basis functions leave {noise.max().sqrt():.2%} of the data's spread "
            "unresolved, as at sharp cusps. The standard deviations include it. "
            "Raise max_functions for more.",
            TruncationWarning,
            stacklevel=3,
        )
    return model.eval()


def _train_fourier(model: FourierGP, previous: FourierGP | None) -> float:
    if previous is not None:
        for new, old in zip(model.parameters(), previous.parameters(), strict=True):
            new.data.copy_(old)
    # Every point informs the noise, but only each function the kernel. Without equal curvatures
    # L-BFGS would crawl, so the noise is first brought close by its own fixed-point step.
    raw_noise = model.likelihood.noise_covar.raw_noise
    with quiet_numerics():
        for _ in range(2):
            (slope,) = torch.autograd.grad(model.log_evidence(), raw_noise)
            raw_noise.data.add_((1 + 2 * slope / model.num_points).clamp(min=1e-6).log()).clamp_(
                -18.4, 0.6
            )

    def objective() -> Tensor:
        return model.log_evidence() + log_prior(model)

    count = float(model.num_points)
    return maximize(objective, model, count, ftol=0.02 / count, maxfun=25)
