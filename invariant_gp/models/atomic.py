"""The GP of an energy over all atoms' positions, which learns from every force."""

from typing import Any

import torch
from botorch.models.model import Model
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor, nn

from invariant_gp.kernels.base import Slopes, held
from invariant_gp.kernels.environment import VARIANCES, EnvironmentKernel, Rows
from invariant_gp.models.base import Predictor, of_outputs
from invariant_gp.representations.environments import Environments
from invariant_gp.support.arrays import cholesky, in_chunks
from invariant_gp.support.caches import remembered
from invariant_gp.support.isolation import with_autograd

NOISE = 2e-4, 3e-3  # the least deviation of an energy in eV, and of a force in eV/Å
LEVEL = 100.0  # eV², the variance of the unknown constant
REMAINDER_LENGTH = 2.5  # angstrom that one atom moves; shorter ones make relaxations creep
CORRECTION = 0.1  # the share of the usual variances that a baseline is expected to leave
TRAINING_STEPS, PRIOR_COUNT = 3, 4.0  # the prior on a variance is worth so many observations


class AtomicGP(Predictor, Model):
    """The model of a flexible search. Its points are all positions `3N`, in angstroms.

    Args:
        train_X: `n x 3N`.
        train_Y: The `n` energies in eV.
        gradients: `n x 3N`, minus the forces, with NaN for those to leave out.
        features: The `Environments` of the space.
        baseline: Such a model of a cheap calculator, which is then the prior mean.
    """

    group, num_outputs, batch_shape = None, 1, torch.Size()
    raw_noise: Tensor

    @with_autograd()
    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        gradients: Tensor,
        features: Environments,
        baseline: "AtomicGP | None" = None,
    ) -> None:
        super().__init__()
        self.input_dim, self.metadata = train_X.shape[1], {"name": "energy", "units": "eV"}
        self.train_inputs, self.train_targets, self.gradients = (train_X,), train_Y, gradients
        self._held = [baseline]  # data, and no part of the `state_dict`
        is_known = ~gradients.isnan()
        with torch.no_grad():
            values = in_chunks(features, train_X, self._row_cost)
        slopes = [_slopes(features, *row) for row in zip(train_X, is_known, strict=True)]
        self._rows = Rows(values, torch.cat(slopes), is_known.nonzero()[:, 0])
        self.covar_module = EnvironmentKernel(features, values[0], _length(features, train_X[0]))
        self.covar_module.raw_variances.data = self._usual[:-2].log()
        self.register_parameter("raw_noise", nn.Parameter(self._usual[-2:].log()))
        at = Slopes(values[self._rows.owners], self._rows.slopes)
        prior_slopes = at.of(self._prior)[1] if len(at.points) else train_Y[:0]
        misfits = train_Y - self._prior(values).detach()
        targets = torch.cat([misfits - misfits[0], gradients[is_known] - prior_slopes])
        self.observed = held(level=misfits[0], targets=targets)
        self.requires_grad_(False).eval()

    @property
    def baseline(self) -> "AtomicGP | None":
        """The cheap model."""
        return self._held[0]

    @property
    def noise_std(self) -> Tensor:
        """The deviation `1` of the energies' noise, in eV."""
        return (self.raw_noise[:1] / 2).exp()

    def is_on(self, features: Environments) -> bool:
        """Whether it was built on such features."""
        own, other = self.covar_module.features.state_dict(), features.state_dict()
        pairs = zip(own.values(), other.values(), strict=False)
        return own.keys() == other.keys() and all(
            a.shape == b.shape and torch.allclose(a, b, atol=1e-4) for a, b in pairs
        )

    @torch.no_grad()
    def learn(self) -> float:
        """Set the variances by MacKay's fixed-point steps, and give the log evidence.

        Each step costs one factorisation, where L-BFGS would need dozens.
        """
        terms, noises = self.covar_module.terms(self._rows, self._rows), self._noise_rows()
        variances = usual = self._usual
        for _ in range(TRAINING_STEPS):
            factor, weights = self._solved(terms, variances)
            inverse = torch.cholesky_inverse(factor)
            fits = torch.cat([terms @ weights @ weights, noises @ weights**2])
            counts = torch.cat([terms.flatten(1) @ inverse.flatten(), noises @ inverse.diagonal()])
            variances = (variances**2 * fits + PRIOR_COUNT * usual) / (
                variances * counts + PRIOR_COUNT
            )
            variances[-2:] = variances[-2:].maximum(usual[-2:])
        self.covar_module.raw_variances.data, self.raw_noise.data = variances.log().split([6, 2])
        factor, weights = remembered(self, "system", lambda: self._solved(terms, variances))
        return float(-weights @ self.observed.targets / 2 - factor.diagonal().log().sum())

    def mean_at(self, x: Tensor) -> Tensor:
        """The mean alone, `n x 1` at checked points `n x 3N`."""
        features = self.covar_module.features
        return in_chunks(lambda rows: self.mean_of(features(rows)), x, self._row_cost)[:, None]

    def mean_of(self, features: Tensor) -> Tensor:
        """The mean `n` at points whose features `n x F` are known."""
        rows, weights = remembered(self, "collapsed", self._collapsed)
        learned = weights @ self.covar_module.between(rows, Rows.of_values(features))
        level = self.observed.level + LEVEL * weights[: len(rows.values)].sum()
        return self._prior(features) + level + learned

    def posterior(
        self,
        X: Tensor,
        output_indices: Any = None,
        observation_noise: bool = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's joint posterior at `batch x q x 3N` points."""
        features = self.covar_module.features(X)
        moments = [
            self._joint(Rows.of_values(z)) for z in features.reshape(-1, *features.shape[-2:])
        ]
        covariance = torch.stack(moments).view(*X.shape[:-1], -1)
        noise = self.raw_noise[0].exp() if observation_noise else 1e-9
        covariance = covariance + noise * torch.eye(X.shape[-2]).to(X)
        mean = self.mean_of(features.flatten(0, -2)).view(X.shape[:-1])
        joint = MultivariateNormal(mean, to_linear_operator(covariance))
        return of_outputs([joint], X, posterior_transform)

    @torch.no_grad()
    def differences(self, x: Tensor, references: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and deviation `n` of the energy at `n x 3N` points above one or `n` others."""
        points = torch.cat([x, references.reshape(-1, x.shape[1])])
        features = in_chunks(self.covar_module.features, points, self._row_cost)
        mean, covariance = self.mean_of(features), self._joint(Rows.of_values(features))
        own, other = torch.arange(len(x)), torch.arange(len(x), len(points)).expand(len(x))
        variance = covariance[own, own] + covariance[other, other] - 2 * covariance[own, other]
        return mean[own] - mean[other], variance.clamp(min=0).sqrt()

    @property
    def _like(self) -> Tensor:
        return self.train_targets

    @property
    def _row_cost(self) -> int:
        return 100 * self.input_dim

    @property
    def _usual(self) -> Tensor:
        """The terms' variances, and then those of the two noises."""
        share = 1.0 if self.baseline is None else CORRECTION
        variances = [share * variance for variance in VARIANCES.values()]
        return self._like.new_tensor([*variances, *(noise**2 for noise in NOISE)])

    def _prior(self, features: Tensor) -> Tensor:
        return features[:, 0] if self.baseline is None else self.baseline.mean_of(features)

    def _noise_rows(self) -> Tensor:
        is_value = _is_value(self._rows)
        return torch.stack([is_value, 1 - is_value])

    def _solved(self, terms: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        covariance, count = torch.tensordot(variances[:-2], terms, 1), len(self.train_targets)
        covariance[:count, :count] += LEVEL
        covariance.diagonal().add_(variances[-2:] @ self._noise_rows())
        factor = cholesky(covariance)
        return factor, torch.cholesky_solve(self.observed.targets[:, None], factor)[:, 0]

    def _system(self) -> tuple[Tensor, Tensor]:
        def solve() -> tuple[Tensor, Tensor]:
            variances = torch.cat([self.covar_module.raw_variances, self.raw_noise]).exp()
            return self._solved(self.covar_module.terms(self._rows, self._rows), variances)

        return remembered(self, "system", solve)

    def _collapsed(self) -> tuple[Rows, Tensor]:
        """The mean is linear in a point's derivatives, so their weighted sum stands for all."""
        (values, slopes, owners), weights = self._rows, self._system()[1]
        count = len(values)
        sums = torch.zeros_like(values).index_add_(0, owners, weights[count:, None] * slopes)
        return Rows(values, sums, torch.arange(count)), torch.cat(
            [weights[:count], torch.ones(count)]
        )

    def _joint(self, rows: Rows) -> Tensor:
        """The posterior covariance."""

        def prior(a: Rows) -> Tensor:
            return self.covar_module.between(a, rows) + LEVEL * _is_value(a).outer(_is_value(rows))

        root = torch.linalg.solve_triangular(self._system()[0], prior(self._rows), upper=False)
        return prior(rows) - root.T @ root

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        def moments(rows: Tensor) -> Tensor:
            features = self.covar_module.features(rows)
            variance = self._joint(Rows.of_values(features)).diagonal()
            return torch.stack([self.mean_of(features), variance], 1)

        mean, variance = in_chunks(moments, x, self._row_cost).split(1, 1)
        return mean, variance

    def _slope_moments(self, x: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        features, moments = self.covar_module.features, []
        everyone = torch.ones(self.input_dim, dtype=torch.bool)
        for point, steps in zip(
            x[:: self.input_dim], directions.split(self.input_dim), strict=True
        ):
            values, slopes = features(point[None]), steps @ _slopes(features, point, everyone)
            mean = Slopes(values.expand_as(slopes), slopes).of(self.mean_of)[1]
            rows = Rows(values, slopes, torch.zeros(len(slopes), dtype=torch.long))
            moments.append(torch.stack([mean, self._joint(rows).diagonal()[1:]], 1))
        mean, variance = torch.cat(moments).split(1, 1)
        return mean, variance


def _is_value(rows: Rows) -> Tensor:
    return (torch.arange(len(rows.values) + len(rows.slopes)) < len(rows.values)).double()


@with_autograd()
def _slopes(features: Environments, x: Tensor, wanted: Tensor) -> Tensor:
    """The features' derivatives by the `wanted` columns of one point."""
    by_atom = wanted.view(-1, 3)
    if not len(atoms := by_atom.any(1).nonzero()[:, 0]):
        return features(x[None])[:0]
    return features.slopes(x.clone(), atoms)[by_atom[atoms].flatten()]


def _length(features: Environments, x: Tensor) -> float:
    """How much the local features change as one of the last few atoms moves that far."""
    slopes = _slopes(features, x, torch.arange(len(x)) >= len(x) - 12)[:, features.columns["local"]]
    return REMAINDER_LENGTH * max(float(slopes.square().sum(1).mean().sqrt()), 0.1)
