"""An energy as a sum of unknown pair potentials."""

import torch
from torch import Tensor

from invariant_gp.kernels.base import Slopes, add_whitened
from invariant_gp.kernels.linear import LinearFeatureKernel
from invariant_gp.kernels.matern import MaternProfile
from invariant_gp.representations.pairs import PairFeatures, morse

# Log-normal priors. Each is a median, and the standard deviation of the logarithm.
AMPLITUDE_PRIOR = 0.7, 1.0  # eV: the standard deviation of a pair potential at one bond length
DECAY_PRIOR = 0.4, 0.4  # bond lengths: the distance over which that amplitude falls by a factor e
SMOOTHNESS_PRIOR = 0.5, 0.4  # a potential's length scale in log(r)
DEPTH_PRIOR = 0.3, 0.8  # eV: the depth of the Morse potential that is the prior mean


class PairKernel(LinearFeatureKernel):
    """`E(x) = sum over pairs of V_c(r)`, with one unknown `V_c` for each pair of species.

    Each `V_c` is a Matern 5/2 process in `log(r)`, times an envelope that grows towards short
    distances, and so absorbs the repulsive wall. Points are `... x n x D`, as `space.encode` gives
    them. `InvariantGP(X, Y, space)` adds the orbifold kernel, a many-body term and the mean that
    `shift` gives. The priors are for energies in units of `space.pairs.energy_unit` eV.

    Args:
        space: A space that builds atoms, such as an `Adsorption`.
        scale: Multiplies the prior amplitude. Set it below 1 when this kernel corrects a baseline;
            the Morse mean is then dropped.
        **kwargs: `batch_shape`, as for any kernel.
    """

    features: PairFeatures
    raw_amplitude: Tensor
    raw_decay: Tensor
    raw_smoothness: Tensor
    raw_depth: Tensor

    def __init__(self, space: object, scale: float = 1.0, **kwargs: object) -> None:
        pairs = space if isinstance(space, PairFeatures) else getattr(space, "pairs", None)
        if not isinstance(pairs, PairFeatures) or not pairs.is_energy:
            advice = getattr(space, "_rigid_advice", "")
            raise TypeError(f"PairKernel needs a space that builds atoms; got {space!r}.{advice}")
        super().__init__(pairs, **kwargs)
        self.scale, self.expects_bonds = scale, scale == 1
        count = pairs.num_channels
        add_whitened(self, raw_amplitude=count, raw_depth=count, raw_decay=1, raw_smoothness=1)

    def coefficient_covariance(self) -> Tensor:
        """The splines' covariance `batch x C x J x J`: Matern 5/2 under an envelope."""
        pairs = self.features
        amplitude = self.scale * log_normal(self.raw_amplitude, *AMPLITUDE_PRIOR)
        envelope = amplitude * torch.exp(-self._stretch / log_normal(self.raw_decay, *DECAY_PRIOR))
        smoothness = log_normal(self.raw_smoothness, *SMOOTHNESS_PRIOR)
        knots = torch.log1p(pairs.radii / pairs.knee) / smoothness
        return enveloped_matern(knots, envelope * pairs.taper)

    def shift(self, at: Tensor | Slopes) -> Tensor:
        """The energy, or its slopes, of the Morse potentials that the `V_c` scatter around."""
        potential = log_normal(self.raw_depth, *DEPTH_PRIOR) * morse(self._stretch + 1)
        coefficients = (potential * self.features.taper).flatten(-2)
        return (self._rows(at) @ coefficients[..., None])[..., 0] * self.expects_bonds

    @property
    def _stretch(self) -> Tensor:
        """`C x J`: each spline's `r / bond length - 1`.

        It is clamped so that the repulsive wall stops growing at half a bond length.
        """
        return (self.features.radii / self.features.bonds[:, None] - 1).clamp(min=-0.5)


def log_normal(raw: Tensor, median: float, deviation: float) -> Tensor:
    """`batch x k x 1` positive values from `batch x k` standard normal ones."""
    return median * torch.exp(deviation * raw)[..., None]


def enveloped_matern(knots: Tensor, envelope: Tensor) -> Tensor:
    """The covariance `... x J x J` of `envelope` times a Matern 5/2 process at `knots`."""
    correlation = MaternProfile.apply((knots[..., :, None] - knots[..., None, :]) ** 2, 0)
    return envelope[..., :, None] * correlation * envelope[..., None, :]
