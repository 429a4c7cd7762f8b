"""The orbifold embedding: MDS anchors, interpolated by orbit-summed Gaussians."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor, nn

from invariant_gp.errors import SymmetryWarning
from invariant_gp.representations.fourier import shell_ends
from invariant_gp.representations.maps import (
    Column,
    FourierMap,
    JointEmbedding,
    atom_map,
    gaussian_basis,
    harmonic_map,
)
from invariant_gp.support.arrays import ArrayLike, like_input, sobol
from invariant_gp.support.isolation import with_autograd
from invariant_gp.symmetry.graph import epsilon_net, orbit_graph, uniform_points
from invariant_gp.symmetry.group import CrystalGroup

# The `separation` that is good enough. A higher one takes narrower Gaussians or more outputs.
TARGET_SEPARATION = 0.4
# The Gaussians' standard deviations, in units of the domain's size. The widest is tried first.
GAUSSIAN_WIDTHS = (0.5, 0.43, 0.37, 0.32, 0.27, 0.23, 0.2, 0.17)
# The ridge of the regression on the anchors, relative to the trace of their Gram matrix. A larger
# one gives a smoother embedding, which follows the MDS coordinates less closely.
RIDGE = 5e-4
MIN_DIM = 24  # by default, the MDS coordinates are not cut to fewer outputs than this
MAX_DIM = 128  # the most outputs by default; each adds to the cost of the kernel
MIN_ANCHORS = 16  # a smaller `num_anchors` is refused as too coarse a net
MAX_ANCHORS = 1200  # bounds the default number, since the cost of MDS grows as its cube
NUM_PROBES = 8000  # pairs of nearby points on which the separation is measured, besides the anchors
# In units of the domain's size. Orbits farther apart than this must stay apart in the embedding.
MIN_RESOLVED_DISTANCE = 0.3
MIN_WIDTH = 0.6  # in anchor spacings; narrower Gaussians leave dips between the anchors
GRAPH_RADIUS = 3.5  # in anchor spacings; long edges keep the graph's paths nearly straight
# A finite net splits degenerate eigenvalues. So MDS coordinates whose norms differ by less than
# this share are kept or dropped together.
DEGENERACY_TOLERANCE = 0.025

_default_tables: WeakKeyDictionary[CrystalGroup, dict[str, Any]] = WeakKeyDictionary()


class OrbifoldEmbedding(FourierMap):
    """A smooth invariant map `... x d -> ... x N` that keeps different orbits apart.

    Classical MDS places an epsilon-net so that its distances match the quotient metric.
    Gaussians summed over each anchor's orbit smooth those places into `basis(x) @ weights`.
    Wider Gaussians give better regression, so the widest that separates orbits is used.

    Args:
        group: The group.
        num_anchors: The size of the net: 256 to 400, or more for very long or flat cells.
        geodesic: Take distances along the orbit graph, as the paper does, not the exact ones.
        dimension: The number `N` of outputs. By default the smallest, from 24 up, that keeps
            orbits well apart. Too few glue distinct sites together, which gives a
            `SymmetryWarning`.

    Attributes:
        anchors: `num_anchors x d`, fractional.
        anchor_coordinates: `num_anchors x N`, their MDS coordinates, in the cell's units.
        width: The Gaussians' standard deviation, in the cell's units.
    """

    group: CrystalGroup
    anchors: Tensor
    anchor_coordinates: Tensor
    width: Tensor
    quality: Tensor
    _is_cast = False

    @with_autograd()
    def __init__(
        self,
        group: CrystalGroup,
        num_anchors: int | None = None,
        *,
        geodesic: bool = False,
        dimension: int | None = None,
    ) -> None:
        nn.Module.__init__(self)
        if not isinstance(group, CrystalGroup):
            raise TypeError(f"group must be a CrystalGroup, as from `space_group`; got {group!r}.")
        if dimension is not None and not (isinstance(dimension, Integral) and dimension > 0):
            raise ValueError(f"dimension must be a positive integer; got {dimension!r}.")
        if num_anchors is None and not geodesic and dimension is None:
            if group not in _default_tables:
                _default_tables[group] = _embed(group, None, False)
            tables = deepcopy(_default_tables[group])
        else:
            tables = _embed(group, num_anchors, geodesic, dimension)
        self._store(**tables, copies=1, group=group)
        if self.separation < 0.1:
            more_anchors = "Use more anchors, or the spectral kernel"
            fix = more_anchors if dimension is None else "Raise `dimension`"
            warnings.warn(
                f"The embedding glues distinct sites together (separation {self.separation:.2f}): "
                f"different orbits come close together. {fix}.",
                SymmetryWarning,
                stacklevel=2,
            )

    def forward(self, x: ArrayLike) -> Tensor:
        """Map fractional points `... x d` to `... x N`, in their dtype unless `.to()` chose one."""
        values = super().forward(x)
        return values if self._is_cast else like_input(values, x)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: object, **kwargs: object) -> object:
        probes = [torch.zeros(1, dtype=dtype) for dtype in (torch.float32, torch.float64)]
        self._is_cast |= any(fn(probe).dtype != probe.dtype for probe in probes)
        return super()._apply(fn, *args, **kwargs)

    @property
    def blocks(self) -> list[int]:  # type: ignore[override]
        """The sizes of the blocks of outputs that share a length scale. There is just one."""
        return [self.dimension]

    @property
    def dimension(self) -> int:
        """The number `N` of outputs."""
        return self.weights.shape[1]

    @property
    def separation(self) -> float:
        """The smallest ratio of embedded to quotient distance, divided by the median ratio.

        It is 0 if two orbits collide. Only pairs farther apart than 0.3 times the domain's size
        are measured.
        """
        return float(self.quality[0])

    @property
    def distortion(self) -> float:
        """The relative root-mean-square error of the distances between anchors."""
        return float(self.quality[1])


def crystal_embedding(
    group: CrystalGroup | OrbifoldEmbedding, widths: list[float] | None = None
) -> JointEmbedding:
    """A model's input space: the crystal's maps, and further columns of the given `widths`."""
    orbifold = group if isinstance(group, OrbifoldEmbedding) else OrbifoldEmbedding(group)
    columns = enumerate(map(Column, widths or []), orbifold.input_dim)
    return JointEmbedding([*((0, m) for m in crystal_maps(orbifold)), *columns], orbifold.group)


def crystal_maps(orbifold: OrbifoldEmbedding) -> list[FourierMap]:
    """The orbifold embedding, the lowest harmonics, and Gaussians on the atoms if there are any.

    The embedding keeps orbits apart, but its ripples hide how simple a smooth field is. The
    harmonics capture a smooth field, and the marginal likelihood decides between the maps.
    """
    harmonics = harmonic_map(orbifold.group, 8 * orbifold.input_dim, decay=2)
    return [m for m in (orbifold, harmonics, atom_map(orbifold.group)) if m is not None]


def classical_mds(distances: Tensor) -> Tensor:
    """Coordinates `n x k`, widest axis first, whose distances approach the `n x n` given ones."""
    squares = distances.square()
    centered = squares - squares.mean(0) - squares.mean(1, keepdim=True) + squares.mean()
    values, vectors = torch.linalg.eigh(centered / 2)  # negated, so that the largest come first
    kept = values < 1e-9 * values[0]
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return (vectors * signs)[:, kept] * (-values[kept]).sqrt()


def _embed(
    group: CrystalGroup, num_anchors: int | None, geodesic: bool, dimension: int | None = None
) -> dict[str, Any]:
    """The tables of the smoothest embedding that separates orbits, or else of the best one."""
    count = num_anchors or _default_count(group)
    if count < MIN_ANCHORS:
        raise ValueError(f"num_anchors must be at least {MIN_ANCHORS}; got {num_anchors}.")
    net = _Net(group, count)
    coordinates = classical_mds(net.distances(geodesic))[:, : dimension or MAX_DIM]
    if dimension:  # a flat orbifold has few coordinates
        coordinates = nn.functional.pad(coordinates, (0, dimension - coordinates.shape[1]))
    narrowest = MIN_WIDTH * net.spacing
    best: dict[str, Any] = {}
    widths = [max(share * group.domain.size, narrowest) for share in GAUSSIAN_WIDTHS]
    for width in dict.fromkeys(widths):
        tables = _smoothed(net, coordinates, width, may_truncate=not dimension)
        separation = tables["quality"][0]
        if not best or not separation <= best["quality"][0]:
            best = tables
        if separation >= TARGET_SEPARATION:
            break
    return best


def _default_count(group: CrystalGroup) -> int:
    """Enough anchors to resolve `MIN_RESOLVED_DISTANCE`, in long or flat cells too."""
    order = len(group.primitive.rotations)
    usual = 400 if order <= 24 else 256  # each distance costs a pass over all rotations
    needed = group.lattice.volume / order / (MIN_RESOLVED_DISTANCE * group.domain.size) ** group.dim
    return int(min(max(usual, needed), MAX_ANCHORS))


class _Net:
    """Anchors, and the pairs of points on which an embedding of them is judged."""

    def __init__(self, group: CrystalGroup, count: int) -> None:
        volume = group.lattice.volume / len(group.primitive.rotations)
        self.group, self.spacing = group, (volume / count) ** (1 / group.dim)
        self.anchors = epsilon_net(group, count)
        self.pairs = tuple(torch.triu_indices(count, count, 1))
        self.exact = group.distance(*(self.anchors[ends] for ends in self.pairs), diag=True)
        self.probes = self._probe_pairs()
        self.lengths = torch.cat([self.exact, group.distance(*self.probes, diag=True)])

    def _probe_pairs(self) -> Tensor:
        """Pairs of points a little over `MIN_RESOLVED_DISTANCE` apart, `2 x NUM_PROBES x d`.

        The anchors are too sparse to show how the embedding compresses such short distances.
        """
        group, count = self.group, len(self.anchors)
        draws = sobol(NUM_PROBES, group.dim + 1) - 0.5
        directions = nn.functional.normalize(draws[:, 1:])
        steps = directions * group.domain.size * (MIN_RESOLVED_DISTANCE + draws[:, :1].square())
        starts = torch.cat([self.anchors, uniform_points(group, count)])
        starts = starts[torch.arange(NUM_PROBES) % len(starts)]
        return torch.stack([starts, starts + group.to_fractional(steps)])

    def distances(self, geodesic: bool) -> Tensor:
        if geodesic:
            graph = orbit_graph(self.group, self.anchors, GRAPH_RADIUS * self.spacing)
            return torch.tensor(shortest_path(graph))
        count = len(self.anchors)
        upper = self.exact.new_zeros(count, count).index_put_(self.pairs, self.exact)
        return upper + upper.T

    def separation(self, embedded: Tensor, probe_differences: Tensor) -> float:
        """The embedding's separation, from its anchors and its differences across the probes."""
        ratios = torch.cat([torch.pdist(embedded), probe_differences.norm(dim=1)]) / self.lengths
        far = self.lengths > MIN_RESOLVED_DISTANCE * self.group.domain.size
        between_anchors = slice(len(self.exact))
        return float(ratios[far].min() / ratios[between_anchors][far[between_anchors]].median())

    def distortion(self, embedded: Tensor) -> float:
        return float((torch.pdist(embedded) - self.exact).norm() / self.exact.norm())


def _smoothed(net: _Net, coordinates: Tensor, width: float, may_truncate: bool) -> dict[str, Any]:
    """Regress the coordinates on Gaussians of this width; keep the fewest that separate orbits."""
    basis, spectrum = gaussian_basis(net.group, width)
    values = basis(net.anchors)
    gram = values * spectrum @ values.T
    ridge = RIDGE * gram.trace() * torch.eye(len(gram), dtype=gram.dtype)
    weights = (values * spectrum).T @ torch.linalg.solve(gram + ridge, coordinates)
    embedded, probe_differences = values @ weights, basis(net.probes, weights).diff(dim=0)[0]

    def separation(dim: int) -> float:
        return net.separation(embedded[:, :dim], probe_differences[:, :dim])

    dim = coordinates.shape[1]
    if may_truncate and separation(dim) >= TARGET_SEPARATION:
        cuts = shell_ends(coordinates.norm(dim=0), DEGENERACY_TOLERANCE).tolist()
        dim = next((n for n in cuts if n >= MIN_DIM and separation(n) >= TARGET_SEPARATION), dim)
    return {
        "basis": basis,
        "weights": weights[:, :dim].clone(),
        "anchors": net.anchors,
        "anchor_coordinates": coordinates[:, :dim].clone(),
        "width": gram.new_tensor(width),
        "quality": gram.new_tensor([separation(dim), net.distortion(embedded[:, :dim])]),
    }
