"""The parts that `InvariantGP` chooses when it is given none."""

from copy import deepcopy
from typing import Any, NamedTuple

import torch
from botorch.models.transforms import Standardize
from gpytorch.kernels import Kernel
from torch import Size, Tensor

from invariant_gp.kernels.sum import SumKernel
from invariant_gp.kernels.trend import Level, TrendKernel
from invariant_gp.models import priors
from invariant_gp.models.baseline import Baseline
from invariant_gp.models.spaces import EmbeddedSpace
from invariant_gp.models.transforms import FixedScale
from invariant_gp.representations.embedding import OrbifoldEmbedding, crystal_embedding
from invariant_gp.representations.maps import JointEmbedding
from invariant_gp.representations.pairs import PairFeatures, nuclear_features
from invariant_gp.symmetry.group import CrystalGroup

SPECTRAL_SIZE_RANGE = 512, 2048  # bounds on the number of basis functions, which is two per point
BASELINE_ERROR = 0.3  # the expected error of a baseline, as a share of the data's spread
# The prior standard deviation of the unknown constant offset, in standardised units. The offset is
# integrated out, since a point estimate from few values would overfit.
LEVEL_STD = 5.0
MIN_VALUES_FOR_SPREAD = 10  # with fewer values, a baseline's spread is used instead of the data's


def crystal_of(group: object) -> tuple[CrystalGroup | None, int]:
    """The crystal group of a group, embedding or space, and the least number of input columns."""
    if isinstance(group, CrystalGroup):
        return group, group.dim
    if getattr(group, "_has_own_model", False):
        advice = getattr(group, "_rigid_advice", "")
        raise TypeError(f"{group!r} has no embedding, so only `igp.fit` takes it.{advice}")
    embedding = group.embedding if isinstance(group, EmbeddedSpace) else group
    if isinstance(embedding, OrbifoldEmbedding | JointEmbedding):
        return embedding.group, embedding.input_dim
    raise TypeError(
        f"group must be a CrystalGroup, as from `space_group`, or a space; got {group!r}."
    )


def column_widths(X: Tensor) -> list[float]:
    """The range of each of the `D` columns of `... x D` points, or 1 if it has none."""
    rows = X.detach().flatten(0, -2)
    return [width or 1.0 for width in (rows.amax(0) - rows.amin(0)).tolist()]


class Recipe(NamedTuple):
    """All that decides the default kernel's form. A model file holds the same."""

    group: CrystalGroup | None
    embedding: JointEmbedding | None  # None for the spectral kernel
    widths: list[float]  # of the further columns
    nu: float = 2.5
    num_functions: int = 1
    symmetry_breaking: bool = False
    pairs: PairFeatures | None = None
    baseline: Baseline | None = None

    @property
    def is_energy(self) -> bool:
        """Whether the pair features describe the bonds of an energy, and not a field's nuclei."""
        return self.pairs is not None and self.pairs.is_energy

    def kernel(self, batch: Size) -> Kernel:
        """The kernel, untrained."""
        scale = 1.0 if self.baseline is None else BASELINE_ERROR
        if self.pairs is not None and self.pairs.is_energy:
            terms = priors.with_bonds(self._symmetric(batch), self.pairs, scale, batch)
        elif self.pairs is not None:
            terms = priors.with_nuclei(self._symmetric(batch), self.pairs, scale, batch)
        else:
            terms = [priors.scaled(self._symmetric(batch), scale**2)]
        if self.baseline is not None:
            terms.append(TrendKernel(self.baseline, 1.0, BASELINE_ERROR, batch_shape=batch))
        if self.baseline is not None or self.is_energy:
            terms.append(TrendKernel(Level(), 0.0, LEVEL_STD, batch_shape=batch))
        kernel = SumKernel(*terms) if len(terms) > 1 else terms[0]
        if self.symmetry_breaking and self.group is not None:
            return priors.with_broken_symmetry(kernel, self.group, self.widths)
        return kernel

    def switched(self) -> "Recipe":
        """This recipe with its radial functions on the nuclei removed, or added if it has none."""
        if self.group is None or self.embedding is None or self.is_energy:
            return self
        if self.pairs is not None:
            return self._replace(pairs=None)
        return self._replace(pairs=nuclear_features(self.group, self.embedding.input_dim))

    def _symmetric(self, batch: Size) -> Kernel:
        if self.embedding is None and self.group is not None:
            return priors.spectral(self.group, self.nu, self.num_functions, self.widths, batch)
        return priors.orbifold(self.embedding, batch)


def recipe(group: Any, X: Tensor, kernel: str, nu: float, symmetry_breaking: bool) -> Recipe:
    """What `InvariantGP`'s options mean for these transformed points."""
    crystal, dim = crystal_of(group)
    if kernel not in ("orbifold", "spectral"):
        raise ValueError(
            f"kernel must be 'orbifold' or 'spectral' (or 'auto' in `fit`); got {kernel!r}."
        )
    if crystal is None and (kernel != "orbifold" or symmetry_breaking):
        raise ValueError("kernel and symmetry_breaking need one group, not a composed space.")
    widths = column_widths(X)[crystal.dim if crystal else dim :]
    if kernel == "spectral":
        size = min(max(SPECTRAL_SIZE_RANGE[0], 2 * X.shape[-2]), SPECTRAL_SIZE_RANGE[1])
        return Recipe(crystal, None, widths, nu, size, symmetry_breaking)
    if nu != 2.5:
        raise ValueError("nu is the spectral kernel's smoothness. Add kernel='spectral'.")
    if isinstance(group, EmbeddedSpace):
        embedding, pairs = group.embedding, group.pairs
        if pairs is not None and pairs.is_energy and not is_energy(group):
            pairs = None
    elif isinstance(group, JointEmbedding):
        embedding, pairs = group, None
    else:
        embedding = crystal_embedding(group, widths)
        pairs = nuclear_features(embedding.group, embedding.input_dim)  # type: ignore[arg-type]
    return Recipe(crystal, embedding, widths, symmetry_breaking=symmetry_breaking, pairs=pairs)


def is_energy(group: object) -> bool:
    """Whether this is a space whose values are a calculator's energies."""
    return isinstance(group, EmbeddedSpace) and bool(group.energy_unit)


def output_transform(group: Any, Y: Tensor, baseline: Any) -> Standardize:
    """Standardise by the data's spread, an energy unit, or for few values a baseline's spread."""
    if is_energy(group):
        return FixedScale(Y, group.energy_unit)
    if baseline is not None and Y.shape[-2] < MIN_VALUES_FOR_SPREAD:
        return FixedScale(Y, float(baseline.output_scale[0]))
    return standardize(Y)


def standardize(Y: Tensor) -> Standardize:
    """`Standardize` for any units. BoTorch's default treats any spread below 1e-8 as none."""
    rounding = 8 * torch.finfo(Y.dtype).eps * float(Y.detach().abs().amax(-2).min())
    return Standardize(Y.shape[-1], batch_shape=Y.shape[:-2], min_stdv=rounding + 1e-30)


def floored_noise(Yvar: Tensor, Y: Tensor) -> Tensor:
    """Known noise variances, raised to the floor that keeps the factorisation well defined."""
    spread = Y.detach().var(-2, keepdim=True, correction=0)
    return Yvar.maximum(priors.NOISE_FLOOR[Y.dtype] * torch.where(spread > 0, spread, 1))


def scale_of(transform: Standardize, Y: Tensor) -> float:
    """What a transform divides the values `n x 1` by."""
    trial = deepcopy(transform)
    trial(Y)
    return float(trial.stdvs)
