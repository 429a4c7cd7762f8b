"""The exact invariant GP."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from botorch.models.transforms import Standardize
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean, Mean
from torch import Tensor

from invariant_gp.kernels.base import HasMean, Slopes
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.kernels.lattice import translation_group
from invariant_gp.kernels.radial import RadialKernel
from invariant_gp.means import ConditionedMean
from invariant_gp.models import priors
from invariant_gp.models.base import Predictor
from invariant_gp.models.baseline import Baseline
from invariant_gp.models.data import gradient_data, training_data
from invariant_gp.models.dense import defaults, series
from invariant_gp.models.dense.posterior import ConditionedGP
from invariant_gp.models.spaces import EmbeddedSpace
from invariant_gp.models.transforms import check_keeps_coordinates
from invariant_gp.representations.fourier import FourierBasis
from invariant_gp.support.arrays import ArrayLike, sobol
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.invariance import asymmetric_share

NUM_PROBES = 4  # generic points at which a user's kernel or mean is tested for invariance


class InvariantGP(ConditionedGP):
    """A `SingleTaskGP` that is exactly invariant under a crystal group. `fit` trains one.

    Args:
        train_X: `batch x n x D`: `d` fractional coordinates, then any further columns in any
            units. The model is float64 unless this is a float32 tensor.
        train_Y: `batch x n x m`, or `batch x n`.
        group: A group, its embedding, or a search space, whose `encode` then gives the rows.
        train_Yvar: Known noise variances, shaped like `train_Y`. By default noise is learned.
        likelihood: As in BoTorch.
        covar_module: Replaces the default kernel. Making it invariant is then up to you.
        mean_module: Replaces the constant mean; see `OrbifoldMean`.
        outcome_transform: As in BoTorch; by default `Standardize`.
        input_transform: As in BoTorch, but refused if it changes the fractional coordinates.
        kernel: `"orbifold"` or `"spectral"`.
        nu: The spectral kernel's smoothness.
        symmetry_breaking: Add a term that is only lattice-periodic, with a learned amplitude.
        train_gradients: `n x d` or `n x D` Cartesian gradients (minus the forces), in units of
            Y per cell unit, with NaN where unknown. For one output and no batch.
        baseline: A fitted model of a cheap approximation, in the same units. Its weight is learned.
    """

    truncated = False  # unlike a `FourierGP`, a dense GP has no basis that could limit its accuracy

    @with_autograd()
    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        group: Any,
        train_Yvar: ArrayLike = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: object = DEFAULT,
        input_transform: Any = None,
        *,
        kernel: str = "orbifold",
        nu: float = 2.5,
        symmetry_breaking: bool = False,
        train_gradients: ArrayLike = None,
        baseline: Predictor | None = None,
    ) -> None:
        crystal, dim = defaults.crystal_of(group)
        single = isinstance(train_X, Tensor) and train_X.dtype == torch.float32
        X, Y, Yvar = training_data(train_X, train_Y, train_Yvar, dim, train_X if single else None)
        batch = self.get_batch_dimensions(X, Y)[1]
        if train_gradients is not None and (batch or mean_module or input_transform):
            raise ValueError(
                "Gradients need one output, no batch, and the default mean and inputs."
            )
        if covar_module is not None and (kernel != "orbifold" or symmetry_breaking or baseline):
            raise ValueError("Give either covar_module, or kernel, symmetry_breaking and baseline.")
        has_own_parts = mean_module or input_transform or outcome_transform is not DEFAULT
        if baseline and (batch or has_own_parts):
            raise ValueError("A baseline needs one output, and the default mean and transforms.")
        if input_transform is not None:
            check_keeps_coordinates(input_transform, X, dim)

        if outcome_transform is DEFAULT:
            outcome_transform = defaults.output_transform(group, Y, baseline)
        recipe = None
        if covar_module is None:
            inputs = X if input_transform is None else input_transform.to(X)(X)
            recipe = defaults.recipe(group, inputs, kernel, nu, symmetry_breaking)
            if baseline is not None:
                scale = defaults.scale_of(outcome_transform, Y)
                recipe = recipe._replace(baseline=Baseline.centred(baseline, X, scale))
            covar_module = recipe.kernel(batch)
        if mean_module is None:
            mean_module = self._default_mean(covar_module, batch)
        if Yvar is not None and isinstance(outcome_transform, Standardize):
            Yvar = defaults.floored_noise(Yvar, Y)
        noise_priors = priors.CALCULATED_NOISE if defaults.is_energy(group) else priors.ANY_NOISE
        if Yvar is None and likelihood is None:
            likelihood = priors.likelihood(batch, X.dtype, noise_priors[0])

        with priors.small_fixed_noise(X.dtype):
            transforms = outcome_transform, input_transform
            super().__init__(X, Y, Yvar, likelihood, covar_module, mean_module, *transforms)
        self.group, self.input_dim, self.metadata = crystal, X.shape[-1], {}
        self._recipe, self._gradient_noise = recipe, noise_priors[1]
        self.space = group if isinstance(group, EmbeddedSpace) else None
        self.kernel_name, self.nu, self.symmetry_breaking = kernel, nu, symmetry_breaking
        if train_gradients is not None:
            self._observe_gradients(X, gradient_data(train_gradients, X, dim))

    @classmethod
    def construct_inputs(
        cls, training_data: SupervisedDataset, group: object = None, **options: object
    ) -> dict[str, object]:
        """The constructor's arguments. Ax passes its `model_options` as `group` and `options`."""
        if group is None:
            raise ValueError(
                "InvariantGP needs its group. In Ax, give model_options={'group': ...}."
            )
        return super().construct_inputs(training_data) | {"group": group} | options

    @classmethod
    def from_standardized(
        cls, X: Tensor, Y: Tensor, Yvar: Tensor | None, recipe: defaults.Recipe, undo: Standardize
    ) -> Self:
        """A model of values that are standardised already, by the fixed transform `undo`."""
        kernel = recipe.kernel(torch.Size(Y.shape[1:] if Y.shape[1] > 1 else []))
        space = recipe.embedding or recipe.group
        model = cls(X, Y, space, Yvar, covar_module=kernel, outcome_transform=None)
        model.outcome_transform, model._recipe = undo, recipe
        model.kernel_name = "spectral" if recipe.embedding is None else "orbifold"
        model.nu, model.symmetry_breaking = recipe.nu, recipe.symmetry_breaking
        return model

    def _observe_gradients(self, X: Tensor, gradients: Tensor) -> None:
        # Derivatives are taken over natural lengths, so that one noise level suits all columns.
        lengths = X.new_tensor(defaults.column_widths(X))
        if self.space is not None:  # a search's points may be few, or close together
            lengths = 3 * self.space.strides.norm(dim=1).to(X)
        if self.group is not None:
            lengths[: self.group.dim] = self.group.domain.size
        rows, axes = (~gradients.isnan()).nonzero(as_tuple=True)
        if len(rows):
            slopes = Slopes(X[rows].detach(), (self.directions() * lengths[:, None])[axes])
            self.condition_prior(slopes, (gradients * lengths)[rows, axes] / self.output_scale[0])

    def load_state_dict(
        self, state_dict: Mapping[str, object], *args: object, **kwargs: object
    ) -> None:
        """Take another model's hyperparameters and transforms, and keep this one's data."""
        names = {name.rpartition(".")[2] for name in state_dict}
        # A group with atoms has two default kernels: with and without radial functions. Switch to
        # the one that the state is from. Model format 1 knew only one of them.
        is_switched = "raw_lengthscale" in names and self.has_nuclei != ("raw_core" in names)
        if is_switched and self._recipe and self._recipe.group and self.kernel_name == "orbifold":
            self._take_recipe(self._recipe.switched())
        own_names = {name.rpartition(".")[2] for name, _ in self.named_buffers()}
        is_pooled = "polar" in names  # only a crystal's pooled embedding has this table
        is_other_form = "raw_lengthscale" in names and is_pooled != ("polar" in own_names)
        if is_other_form and self._recipe and self.space:
            self._take_recipe(self._recipe._replace(embedding=self.space._embedding(is_pooled)))
        if not isinstance(self.covar_module, ConditionedKernel):
            return super().load_state_dict(state_dict, *args, **kwargs)
        scale, targets = self.output_scale.clone(), self.train_targets.clone()
        super().load_state_dict(state_dict, *args, **kwargs)
        if not torch.equal(targets, self.train_targets):  # BoTorch has standardised them anew
            observed = self.covar_module.observed
            observed.targets = observed.targets * scale / self.output_scale

    @property
    def is_invariant(self) -> bool:
        """Whether the kernel is one of ours with the group's symmetry, and the mean has it too."""
        if self._recipe is None or self.symmetry_breaking:
            return False
        has_usual_mean = isinstance(self.mean_module, ConstantMean | ConditionedMean)
        return has_usual_mean or self.group is None or self._prior_is_invariant(self.group)

    @property
    def has_nuclei(self) -> bool:
        """Whether the kernel has radial functions on the group's atoms."""
        return any(isinstance(module, RadialKernel) for module in self.modules())

    def _take_recipe(self, recipe: defaults.Recipe) -> None:
        """Replace the kernel by an untrained one, and keep the data."""
        self._recipe, previous = recipe, self.covar_module
        self.covar_module = recipe.kernel(previous.batch_shape).to(self._like)
        if isinstance(previous, ConditionedKernel):
            self.condition_prior(previous.slopes, previous.observed.targets)
        elif isinstance(self.mean_module, ConditionedMean):
            self.mean_module = self._default_mean(self.covar_module, previous.batch_shape)
        self.covar_module.train(self.training)

    @staticmethod
    def _default_mean(kernel: Kernel, batch: torch.Size) -> Mean:
        if isinstance(kernel, HasMean):
            return ConditionedMean(kernel, batch).double()
        return ConstantMean(batch_shape=batch).double()

    def broken_symmetry_share(self) -> float:
        """The share of the posterior mean's variance that breaks the symmetry, from 0 to 1.

        It is zero unless the model was built with `symmetry_breaking=True`. Further columns
        take the training data's values, and several outputs give the largest share.
        """
        if self.group is None:
            raise ValueError("This model has no single crystal group.")
        dim, X = self.group.dim, self.eval().train_inputs[0].reshape(-1, self.input_dim)
        x = torch.cat([sobol(512, dim).to(X), X[torch.arange(512) % len(X), dim:]], 1)
        return asymmetric_share(lambda points: self.predict(points)[0], self.group, x)

    @property
    def basis(self) -> FourierBasis:
        """The `m` plane waves of `coefficients`. The model is not limited to them."""
        return FourierBasis.whole_shells(
            self._grid_group((1,) * self.input_dim), series.NUM_FUNCTIONS
        )

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """The posterior mean `k x m` of the Fourier coefficients of `k` outputs, in their units.

        The second result is `R`, `k x m x m`, such that the coefficients' covariance is `R.mT @ R`.
        """
        return series.fourier_coefficients(self, self.basis)

    @torch.no_grad()
    def mean_on_grid(self, shape: tuple[int, ...]) -> Tensor:
        """The posterior mean on a regular grid over the cell. `predict_grid` adds error bars."""
        nodes, labels = self._grid_group(shape).grid_orbits(shape)
        return self.mean_at(nodes.to(self._like))[labels].unflatten(0, shape).squeeze(-1)

    def _grid_group(self, shape: tuple[int, ...], further: int = 0) -> CrystalGroup:
        group = super()._grid_group(shape, further)
        if self.is_invariant or self._prior_is_invariant(group):
            return group
        return translation_group(group)

    @torch.no_grad()
    def _prior_is_invariant(self, group: CrystalGroup) -> bool:
        """Whether the prior's mean and kernel are seen to be invariant at a few points."""
        if self.symmetry_breaking:
            return False
        x = sobol(NUM_PROBES, self.input_dim).to(self._like)
        images = x.repeat(len(group.rotations), 1, 1)
        images[..., : group.dim] = x[:, : group.dim] @ group.rotations.to(x).mT
        images[..., : group.dim] += group.translations.to(x)[:, None]
        points = torch.cat([x, images.flatten(0, 1)])
        means = self.mean_module(points)[..., None]
        rounding = torch.finfo(x.dtype).eps ** 0.5
        for values in (means, self.covar_module(points, x).to_dense()):
            orbits = values.unflatten(-2, (-1, NUM_PROBES))
            if (orbits - orbits[..., :1, :, :]).abs().max() > rounding * values.abs().max():
                return False
        return True
