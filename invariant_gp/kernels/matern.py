"""The default base kernel: Matern 5/2, twice differentiable even where points coincide."""

from typing import Any

import torch
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.utils.sampling import draw_sobol_normal_samples
from gpytorch.kernels import MaternKernel
from torch import Tensor, nn

from invariant_gp.kernels.base import KernelFeatures, held
from invariant_gp.representations.placements import image_squares
from invariant_gp.support.arrays import in_chunks, is_plain

# A squared distance, in length scales, below which the Taylor series is exact to rounding.
MAX_SERIES_SQUARE = 1e-8


class MaternProfile(torch.autograd.Function):
    """Matern 5/2, or its derivative of a given order, as a function of *squared* distance.

    Autograd through the square root gives wrong second derivatives at distance zero.
    """

    @staticmethod
    def forward(ctx: Any, squares: Tensor, order: int) -> Tensor:
        ctx.save_for_backward(squares)
        ctx.order = order
        r = squares.clamp(min=0).mul_(5).sqrt_()
        decay = r.neg().exp_()
        if order == 0:
            ctx.save_for_backward(squares, r.add_(1).mul_(decay))  # most of the first derivative
            return torch.addcmul(r, squares, decay, value=5 / 3, out=decay)
        if order == 1:
            return r.add_(1).mul_(decay).mul_(-5 / 6)
        if order == 2:
            return decay.mul_(25 / 12)
        if order == 3:  # singular at zero, where whatever it multiplies vanishes faster
            return torch.where(r > 1e-7, decay / r * (-125 / 24), 0)
        raise NotImplementedError("Matern 5/2 has no higher derivatives.")

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        squares, *known = ctx.saved_tensors
        if known and not torch.is_grad_enabled():
            return (upstream * known[0]).mul_(-5 / 6), None
        return upstream * MaternProfile.apply(squares, ctx.order + 1), None


def _profile(squares: Tensor) -> Tensor:
    """`MaternProfile` in plain operations, for `torch.func`. Near zero it is the Taylor series."""
    r = (5 * squares.clamp(min=MAX_SERIES_SQUARE)).sqrt()
    series = 1 - 5 / 6 * squares + 25 / 24 * squares**2
    return torch.where(squares > MAX_SERIES_SQUARE, (1 + r + r**2 / 3) * (-r).exp(), series)


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """`... x n x m` from `... x n x N` and `... x m x N`, by one matrix product."""
    center = b.detach().mean(-2, keepdim=True)
    return image_squares(a - center, center - b)


class SmoothMaternKernel(MaternKernel):
    """`MaternKernel(nu=2.5)` with correct derivatives everywhere, even at distance zero."""

    def __init__(self, **kwargs: object) -> None:
        super().__init__(nu=2.5, **kwargs)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        """The covariance `... x n x m`, or its diagonal."""
        lengthscale = self.lengthscale
        a, b = x1 / lengthscale, x2 / lengthscale
        squares = (a - b).square().sum(-1) if diag else squared_distances(a, b)
        return MaternProfile.apply(squares, 0) if is_plain(squares) else _profile(squares)

    def sampling_features(self, x: Tensor, waves: nn.Module) -> Tensor:
        """Random Fourier features `... x n x F`."""
        angles = x / self.lengthscale @ waves.frequencies.mT
        return torch.cat([angles.cos() * waves.amplitudes, angles.sin() * waves.amplitudes], -1)

    def sampling_sum(self, x: Tensor, weights: Tensor, waves: Any) -> Tensor:
        """The weighted sum of the random waves. For one sample, each cosine and sine merge."""
        of_cosines, of_sines = (part * waves.amplitudes for part in weights.chunk(2, -1))
        frequencies = (waves.frequencies / self.lengthscale).T.contiguous()
        phases, heights = -of_sines[0].atan2(of_cosines[0]), of_cosines.hypot(of_sines).T

        def summed(rows: Tensor) -> Tensor:
            if len(weights) == 1:
                return torch.addmm(phases, rows, frequencies).cos_() @ heights
            angles = rows @ frequencies
            return angles.cos() @ of_cosines.T + angles.sin() @ of_sines.T

        return in_chunks(summed, x, 4 * len(phases))  # small enough for the cache


class Units(nn.Module):
    """The spreads that the raw length scales are relative to, kept in the `state_dict`."""

    spreads: Tensor

    def __init__(self, spreads: list[float]) -> None:
        super().__init__()
        self.register_buffer("spreads", torch.tensor(spreads, dtype=torch.float64))

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, *args: object) -> None:  # type: ignore[override]
        state.setdefault(f"{prefix}spreads", self.spreads)  # states of model format 1 lack it
        super()._load_from_state_dict(state, prefix, *args)


class BlockMaternKernel(SmoothMaternKernel):
    """A length scale for each block of inputs, from which each input may stray a little.

    The raw parameters are whitened: they all have a standard normal prior.

    Args:
        blocks: The number of inputs in each block.
        spreads: Each block's length scale before training.
    """

    BLOCK_SIGMA = 1.5  # the prior standard deviation of a block's log length scale
    INPUT_SIGMA = 0.3  # the prior standard deviation of an input's log length scale within a block

    def __init__(self, blocks: list[int], spreads: list[float], **kwargs: object) -> None:
        super().__init__(ard_num_dims=sum(blocks), **kwargs)
        self.units = Units(spreads)
        self.block_of = [block for block, size in enumerate(blocks) for _ in range(size)]
        self.raw_lengthscale = nn.Parameter(
            torch.zeros(*self.batch_shape, 1, len(blocks) + sum(blocks))
        )

    @property
    def lengthscale(self) -> Tensor:
        """Each input's length scale `batch x 1 x N`, in that input's units."""
        spreads = self.units.spreads
        shared, own = self.raw_lengthscale.split([len(spreads), len(self.block_of)], -1)
        logs = self.BLOCK_SIGMA * shared[..., self.block_of] + self.INPUT_SIGMA * own
        return logs.clamp(-9, 14).exp() * spreads[self.block_of]

    @lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        raw = self.raw_lengthscale.data.zero_()
        logs = (torch.as_tensor(value, dtype=raw.dtype) / self.lengthscale.detach()).log()
        members = nn.functional.one_hot(torch.tensor(self.block_of)).to(logs)
        shared = logs @ members / members.sum(0)
        own = logs - shared[..., self.block_of]
        raw.copy_(torch.cat([shared / self.BLOCK_SIGMA, own / self.INPUT_SIGMA], -1))


@GenKernelFeatures.register(SmoothMaternKernel)
def _features(kernel: SmoothMaternKernel, *, num_inputs: int, num_outputs: int) -> KernelFeatures:
    # Matern 5/2 mixes Gaussians of squared width t ~ Gamma(5/2, 5/2). A posterior's variance
    # lies in the narrow ones, which plain draws rarely hit, so draw t ~ Exp(1) and reweight.
    count, like = num_outputs // 2, kernel.raw_lengthscale
    quantiles = (torch.randperm(count) + 1 - torch.rand(count)).to(like) / count
    squares = -quantiles.log().clamp(max=-1e-9)
    weights = (squares * torch.exp(-squares)) ** 1.5
    dim = num_inputs if kernel.active_dims is None else len(kernel.active_dims)
    normals = draw_sobol_normal_samples(dim, count, device=like.device, dtype=like.dtype)
    waves = held(
        frequencies=normals / squares.sqrt()[:, None], amplitudes=(weights / weights.sum()).sqrt()
    )
    return KernelFeatures(kernel, 2 * count, waves)
