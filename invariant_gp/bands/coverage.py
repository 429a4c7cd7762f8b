"""How well k-points cover the Brillouin zone, once the symmetry has unfolded them."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from invariant_gp.support.arrays import sobol
from invariant_gp.symmetry.group import CrystalGroup

PROBE_POINTS = 512  # quasi-random points of the zone at which the coverage is measured
PLANE_TOLERANCE = 2e-4  # fractional; logs print k-points to four places
# The reach is the largest distance from a point of the zone to a k-point, in k-point spacings.
EVEN_REACH = 1.0  # up to this, the coverage is even; a cubic mesh has 0.87, and few meshes more
THIN_REACH = 1.15  # beyond this, parts of the zone are too far from the k-points to predict well
MAX_REACH = 1.5  # beyond this, k-points that do not fill a mesh are a path or a patch


class ZoneGroup(CrystalGroup):
    """A point group on the reciprocal lattice, with the facts about the crystal that bands need.

    Args:
        rotations: `g x 3 x 3`, acting on fractional k-points.
        cell: The reciprocal cell `3 x 3`.
        vacuum: Whether the crystal has vacuum along each of its axes.
        phonons: Whether the bands are all of the crystal's vibrations.
    """

    def __init__(
        self, rotations: np.ndarray, cell: np.ndarray, vacuum: list[bool], phonons: bool
    ) -> None:
        super().__init__(rotations, np.zeros((len(rotations), 3)), cell)
        self.vacuum, self.phonons = vacuum, phonons


class Coverage:
    """The distances from the zone's points to the nearest of `n x 3` k-points or their images.

    Attributes:
        axes: Whether the bands disperse along each reciprocal axis.
        spacing: The distance of the most isolated k-point from its nearest neighbour.
        reach: The largest distance of any point from the k-points, in spacings.
    """

    def __init__(self, X: Tensor, group: CrystalGroup) -> None:
        self._group, self.axes = group, _dispersive_axes(X, group)
        X = X * self.axes
        self._X = X[np.unique(group.orbit_labels(X).numpy(), return_index=True)[1]]
        self._probes = sobol(PROBE_POINTS, 3) * self.axes
        gaps = group.distance(self._X, self._X).fill_diagonal_(group.lattice.shortest)
        self.spacing = float(gaps.amin(1).max())
        self.reach = float(self.distances(self._probes).max()) / self.spacing
        self._steps = _steps(X)

    def distances(self, k: Tensor) -> Tensor:
        """How far each of `m x 3` fractional points lies from the nearest k-point."""
        return self._group.distance(k * self.axes, self._X).amin(1)

    def remoteness(self, k: Tensor) -> Tensor:
        """The `distances`, faded linearly from full at `THIN_REACH` to 0 at `EVEN_REACH`."""
        if self.reach <= EVEN_REACH:
            return k.new_zeros(len(k))
        distances = self.distances(k)
        excess = (distances / self.spacing - EVEN_REACH) / (THIN_REACH - EVEN_REACH)
        return distances * excess.clamp(0, 1)

    @property
    def is_thin(self) -> bool:
        """Whether some part of the zone lies far from the k-points."""
        return self.reach > THIN_REACH

    @property
    def has_holes(self) -> bool:
        """Whether the k-points leave holes, as a path does, even in units of each axis's step."""
        # A path keeps to mirrors and axes, and its many images make it seem less thin.
        images = self._group.orbit(self._X)
        gaps = ((images - images[:, :1] + 0.5) % 1 - 0.5).abs().amax(2)
        repeats = (gaps < PLANE_TOLERANCE).sum(1)
        if self.reach <= (THIN_REACH if (repeats > 1).all() else MAX_REACH):
            return False
        steps = self._steps[self.axes].numpy()
        unfolded = images.flatten(0, 1)[:, self.axes].numpy() % 1 % 1
        tree = KDTree(unfolded / steps, boxsize=1 / steps * (1 + 1e-12))
        farthest = tree.query(self._probes[:, self.axes].numpy() / steps, p=np.inf)[0].max()
        return bool(farthest > 0.51 or steps.max() > 0.51)

    @property
    def thinnest_axis(self) -> str:
        """The crystal's axis along which the k-points lie farthest apart."""
        return "abc"[int((self._steps * self._group.cell.norm(dim=1) * self.axes).argmax())]


def _steps(X: Tensor) -> Tensor:
    """For each axis, the least gap between planes of k-points or their opposites, up to 1."""
    planes = (torch.cat([X, -X]) % 1).sort(0).values
    gaps = planes.diff(dim=0, append=planes[:1] + 1)
    return gaps.where(gaps > PLANE_TOLERANCE, 1.0).amin(0)


def _dispersive_axes(X: Tensor, group: CrystalGroup) -> Tensor:
    """Whether the bands disperse along each axis: all but the unsampled axes that have vacuum.

    If the crystal is unknown, every unsampled axis counts as flat.
    """
    if not isinstance(group, ZoneGroup):
        return _steps(X) < 1 - PLANE_TOLERANCE
    is_sampled = ((X - X[0] + 0.5) % 1 - 0.5).abs().amax(0) > PLANE_TOLERANCE
    return is_sampled | ~torch.tensor(group.vacuum)
