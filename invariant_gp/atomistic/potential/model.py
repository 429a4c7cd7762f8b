"""The GP of an energy over all atoms' positions, which learns from every force."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from invariant_gp.atomistic.potential.features import PointFeatures
from invariant_gp.atomistic.potential.hull import reference_energies
from invariant_gp.atomistic.potential.kernel import (
    CompositionKernel,
    EnvironmentKernel,
    FeatureBlock,
    features_at,
)
from invariant_gp.atomistic.potential.mean import PosteriorMean
from invariant_gp.kernels.base import Slopes
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.kernels.matern import SmoothMaternKernel
from invariant_gp.kernels.orbifold import OrbifoldKernel
from invariant_gp.kernels.sum import SumKernel
from invariant_gp.kernels.trend import Level, TrendKernel
from invariant_gp.means import ConditionedMean
from invariant_gp.models import priors
from invariant_gp.models.baseline import Baseline
from invariant_gp.models.dense.posterior import ConditionedGP
from invariant_gp.models.transforms import FixedScale
from invariant_gp.support.caches import remembered
from invariant_gp.support.isolation import with_autograd

# The prior medians of the terms' variances, in eV².
VARIANCES = {"pairs": 1.0, "angles": 0.01, "density": 0.25, "local": 0.04}
VARIANCES |= {"remainder": 0.01, "site": 0.002}
MIN_NOISE = 2e-4, 3e-3  # the least standard deviations of an energy (eV) and of a force (eV/Å)
LEVEL_DEVIATION = 10.0  # eV; the prior standard deviation of the constant, wide to leave it free
# The `remainder` term's length scale, as the distance in angstroms that one atom moves. With a
# shorter one, relaxations advance in very small steps.
REMAINDER_LENGTH = 2.5
SITE_LENGTH = 1.5  # angstrom; the `site` term's length scale. A longer one makes that term smoother
BASELINE_VARIANCE_SHARE = 0.1  # of `VARIANCES`, that a baseline is expected to leave over


class AtomicGP(ConditionedGP):
    """A Gaussian approximation potential on SOAP-like features, trained on energies and forces.

    The energy is `E(x) = m(x) + c + sum over terms t of f_t(x)`, as in Bartók, Payne, Kondor and
    Csányi, Phys. Rev. Lett. 104, 136403 (2010). The mean `m` is a sum of Morse potentials or a
    baseline, and `c` is a constant, or linear in the composition if that varies.
    Four terms are linear in blocks of the `Environments`. The `remainder` is Matern 5/2 on the
    `local` block, so it can fit anything and stays invariant.
    The `site` term is the `OrbifoldKernel` of a guest's site, which sees past the cutoff.

    Args:
        train_X: All positions `n x 3N`, in angstroms.
        train_Y: The `n` energies in eV.
        gradients: `n x 3N`, minus the forces in eV/Å, with NaN for those to leave out.
        features: The `PointFeatures` of the space.
        baseline: An `AtomicGP` of a cheap calculator, which is then the prior mean.
    """

    group, is_invariant, _file_kind = None, True, "atomic"
    _gradient_noise = priors.CALCULATED_NOISE[1]
    _remainder_length: float | None = None  # in feature space; None uses `REMAINDER_LENGTH`

    @with_autograd()
    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        gradients: Tensor,
        features: PointFeatures,
        baseline: "AtomicGP | None" = None,
    ) -> None:
        with torch.no_grad():
            origin = features(train_X[0])  # measuring from a structure keeps rounding small
            trend = FeatureBlock(features, "expected", 0 * origin)
            trend = trend if baseline is None else Baseline(baseline, 0.0, 1.0)  # type: ignore[assignment]
            level = train_Y[:1, None] - trend(train_X[:1])
            constant: Kernel = TrendKernel(Level(), 0.0, LEVEL_DEVIATION)
            if features.crystals.share_count:
                shares = FeatureBlock(features, "shares", 0 * origin)
                rest = train_Y - (trend(train_X) + level)[:, 0]
                energies = reference_energies(shares(train_X), rest)
                constant = CompositionKernel(shares, energies, LEVEL_DEVIATION)
        terms = [self._term(name, features, origin, train_X[0]) for name in _term_names(features)]
        kernel = SumKernel(*terms, TrendKernel(trend, 1.0, 0.0), constant)
        super().__init__(
            train_X,
            train_Y[:, None],
            likelihood=priors.likelihood(torch.Size(), prior=priors.CALCULATED_NOISE[0]),
            covar_module=kernel,
            mean_module=ConditionedMean(kernel).double(),
            outcome_transform=FixedScale(level, 1.0),
        )
        self.input_dim, self.metadata = train_X.shape[1], {"name": "energy", "units": "eV"}
        self._observe(train_X, gradients)
        self.log_variances = self.prior_variances.log()
        self._untrained = {name: value.detach().clone() for name, value in self.named_parameters()}
        self.eval()

    def _term(self, name: str, features: PointFeatures, origin: Tensor, x: Tensor) -> ScaleKernel:
        """One term with a learned variance. `origin` holds the features of the structure `x`."""
        block = FeatureBlock(features, "local" if name == "remainder" else name, origin)
        kernel: Kernel = EnvironmentKernel(block)
        if name in ("remainder", "site"):
            matern = SmoothMaternKernel().double().requires_grad_(False)
            length = SITE_LENGTH if name == "site" else self._remainder_length
            matern.lengthscale = x.new_tensor(length or REMAINDER_LENGTH * _feature_speed(block, x))
            kernel = OrbifoldKernel(block, matern)  # type: ignore[arg-type]
        return priors.scaled(kernel, VARIANCES[name])

    def _observe(self, X: Tensor, gradients: Tensor) -> None:
        """Condition the prior on these gradients, in place of any others."""
        self.gradients, self.covar_module = gradients, self.prior
        self.mean_module = ConditionedMean(self.covar_module).double()
        self._added_loss_terms.pop("gradients", None)
        slopes, targets = self._observed_slopes(X, gradients)
        if len(targets):
            self.condition_prior(slopes, targets)
        self.mean_module.requires_grad_(False)  # the `Level` term is the constant

    def _observed_slopes(self, X: Tensor, gradients: Tensor) -> tuple[Slopes, Tensor]:
        """Each known component of the gradients, as a direction and its derivative."""
        owners, columns = (~gradients.isnan()).nonzero(as_tuple=True)
        directions = torch.eye(self.input_dim).to(X)[columns]
        return Slopes(X, directions, owners), gradients[owners, columns]

    def set_train_data(
        self, inputs: object = None, targets: object = None, strict: bool = True
    ) -> None:
        """As in GPyTorch. Structures that stay keep their forces, and new ones have none."""
        old = self.train_inputs[0]
        super().set_train_data(inputs, targets, strict)
        if torch.equal(X := self.train_inputs[0], old):
            return
        is_known, rows = (X[:, None] == old[: len(self.gradients)]).all(2).max(1)
        variances = self.log_variances
        self._observe(X, self.gradients[rows].masked_fill(~is_known[:, None], torch.nan))
        self.log_variances = variances
        self.train(self.training)

    @property
    def prior(self) -> Any:
        """The sum of kernels before any forces are seen: the terms, the mean and the constant."""
        kernel = self.covar_module
        return kernel.prior if isinstance(kernel, ConditionedKernel) else kernel

    @property
    def terms(self) -> dict[str, ScaleKernel]:
        """The kernels that have a learned variance, by name."""
        return dict(zip(VARIANCES, self.prior.kernels[:-2], strict=False))

    @property
    def features(self) -> PointFeatures:
        """The feature map that all terms share."""
        return self.terms["pairs"].base_kernel.features.features

    @property
    def baseline(self) -> "AtomicGP | None":
        """The learned potential of the cheap calculator, or None."""
        return getattr(self.prior.kernels[-2].features, "model", None)

    @property
    def prior_variances(self) -> Tensor:
        """The prior medians of the 6 terms' variances, and then the 2 least noise variances."""
        share = 1.0 if self.baseline is None else BASELINE_VARIANCE_SHARE
        variances = [share * variance for variance in VARIANCES.values()]
        return self._like.new_tensor([*variances, *(noise**2 for noise in MIN_NOISE)])

    @property
    def log_variances(self) -> Tensor:
        """The logarithms of the current 6 term variances and 2 noise variances."""
        values = self.prior_variances.log()
        for index, parameter in self._variance_parameters().items():
            values[index] = parameter.data.mean()
        return values

    @log_variances.setter
    def log_variances(self, values: Tensor) -> None:
        for index, parameter in self._variance_parameters().items():
            parameter.data.fill_(values[index])

    def load_state_dict(
        self, state_dict: Mapping[str, Any], *args: object, **kwargs: object
    ) -> None:
        """Take another model's variances, also from the `state_dict` of model format 3."""
        if "covar_module.raw_variances" not in state_dict:
            return super().load_state_dict(state_dict, *args, **kwargs)
        for name, parameter in self.named_parameters():  # that format stores only the variances
            parameter.data.copy_(self._untrained[name])
        names = "covar_module.raw_variances", "raw_noise"
        self.log_variances = torch.cat([state_dict[name] for name in names])

    def is_on(self, features: PointFeatures) -> bool:
        """Whether the model was built on the features of the same atoms and cell."""
        own, other = self.features.state_dict(), features.state_dict()
        # Files before format 8 hold only the elements' bond lengths, so the elements are skipped.
        pairs = ((own[name], other[name]) for name in own if not name.endswith(".elements"))
        are_alike = (a.shape == b.shape and torch.allclose(a, b, atol=1e-4) for a, b in pairs)
        return own.keys() == other.keys() and all(are_alike)

    def posterior_mean(self) -> PosteriorMean:
        """The mean as a fast function of the features. It is cached until the model changes."""
        data = self.train_inputs[0], self.train_targets, self.likelihood.noise.detach()
        return remembered(self, "mean", lambda: PosteriorMean(self), *data)

    def mean_at(self, x: Tensor) -> Tensor:
        """The mean alone, `n x 1` in eV, at checked points `n x 3N`."""
        return self.potential()(x)[:, None]

    def potential(self) -> Callable[[Tensor], Tensor]:
        """The mean as it is now, from `n x 3N` points to `n` energies, without further checks."""
        mean, features = self.posterior_mean(), self.features
        return lambda x: mean(features_at(features, x))

    def _variance_parameters(self) -> dict[int, Tensor]:
        """The raw parameters that this model has, by their place in `prior_variances`."""
        parameters = dict(enumerate(term.raw_outputscale for term in self.terms.values()))
        noises = {-2: self.likelihood.noise_covar, -1: self.covar_module}
        return parameters | {i: m.raw_noise for i, m in noises.items() if hasattr(m, "raw_noise")}

    @property
    def _row_cost(self) -> int:
        return 100 * self.input_dim

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives' posterior moments, computed point by point to share the features."""
        count, owners = self.input_dim, torch.zeros(self.input_dim, dtype=torch.long)
        points = zip(x[::count].split(1), directions.split(count), strict=True)
        moments = torch.cat([self._along(Slopes(*point, owners)) for point in points], 1)
        return moments[0, :, None], moments[1, :, None]


def _term_names(features: PointFeatures) -> list[str]:
    return [name for name in VARIANCES if name != "site" or features.to_site.numel()]


def _feature_speed(block: FeatureBlock, x: Tensor) -> float:
    """How much the features change for each angstrom that one of the last four atoms moves."""
    directions = torch.eye(len(x)).to(x)[-12:]
    slopes = block.along(Slopes(x[None], directions, torch.zeros(len(directions)).long()))[1]
    return max(float(slopes.square().sum(1).mean().sqrt()), 0.1)
