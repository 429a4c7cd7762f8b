"""The orbifold embedding: MDS anchors, interpolated by orbit-summed Gaussians."""

import warnings
from copy import deepcopy
from typing import Any
from weakref import WeakKeyDictionary

import torch
from scipy.sparse.csgraph import shortest_path
from torch import Tensor, nn

from invariant_gp._arrays import sobol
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
from invariant_gp.symmetry.graph import epsilon_net, orbit_graph, uniform_points
from invariant_gp.symmetry.group import CrystalGroup

TARGET_SEPARATION = 0.4
WIDTHS = (0.5, 0.43, 0.37, 0.32, 0.27, 0.23, 0.2, 0.17)  # in units of the domain's size
RIDGE = 5e-4  # for each anchor, relative to the mean diagonal
MIN_DIM, MAX_DIM = 24, 128
PROBES = 8000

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

    def __init__(
        self, group: CrystalGroup, num_anchors: int | None = None, *, geodesic: bool = False
    ) -> None:
        nn.Module.__init__(self)
        if not isinstance(group, CrystalGroup):
            raise TypeError(f"group must be a CrystalGroup, as from `space_group`; got {group!r}.")
        if num_anchors is None and not geodesic:
            if group not in _default_tables:
                _default_tables[group] = _embed(group, None, False)
            tables = deepcopy(_default_tables[group])
        else:
            tables = _embed(group, num_anchors, geodesic)
        self._store(**tables, copies=1, group=group)
        if self.separation < 0.1:
            warnings.warn(
                f"The embedding brings different orbits close together (separation "
                f"{self.separation:.2f}). Use more anchors, or the spectral kernel.",
                SymmetryWarning,
                stacklevel=2,
            )

    @property
    def blocks(self) -> list[int]:  # type: ignore[override]
        """All outputs share a length scale."""
        return [self.dimension]

    @property
    def dimension(self) -> int:
        """The number `N` of outputs."""
        return self.weights.shape[1]

    @property
    def separation(self) -> float:
        """The least ratio of embedded to quotient distance over the median; 0 if orbits collide.

        It is measured over pairs farther apart than 0.3 times the domain's size.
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
    """The embedding, the lowest harmonics, and any atoms.

    The embedding keeps orbits apart, but its ripples hide how simple a smooth field is. The
    harmonics show that, and the evidence weighs one against the other.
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


def _embed(group: CrystalGroup, num_anchors: int | None, geodesic: bool) -> dict[str, Any]:
    size, volume = group.domain.size, group.lattice.volume / len(group.primitive.rotations)
    usual = 400 if len(group.primitive.rotations) <= 24 else 256  # a distance visits every rotation
    count = num_anchors or int(min(max(usual, volume / (0.3 * size) ** group.dim), 1200))
    if count < 16:
        raise ValueError(f"num_anchors must be at least 16; got {num_anchors}.")
    spacing = (volume / count) ** (1 / group.dim)
    anchors = epsilon_net(group, count)
    rows, columns = torch.triu_indices(count, count, 1)
    exact = group.distance(anchors[rows], anchors[columns], diag=True)
    if geodesic:
        distances = torch.tensor(shortest_path(orbit_graph(group, anchors, 3.5 * spacing)))
    else:
        distances = exact.new_zeros(count, count).index_put_((rows, columns), exact)
        distances = distances + distances.T
    coordinates = classical_mds(distances)[:, :MAX_DIM]
    # A finite net splits degenerate eigenvalues by a few percent, so cut only at wider gaps.
    cuts = [n for n in shell_ends(coordinates.norm(dim=0), 0.025).tolist() if n >= MIN_DIM]
    # Anchors are too sparse to show how the shortest distances that count are squeezed.
    steps = sobol(PROBES, group.dim + 1) - 0.5
    steps = nn.functional.normalize(steps[:, 1:]) * size * (0.3 + steps[:, :1].square())
    starts = torch.cat([anchors, uniform_points(group, count)])[torch.arange(PROBES) % (2 * count)]
    probes = torch.stack([starts, starts + group.to_fractional(steps)])
    lengths = torch.cat([exact, group.distance(*probes, diag=True)])
    far = lengths > 0.3 * size

    def separation(embedded: Tensor, stepped: Tensor, dim: int) -> float:
        ratios = torch.cat([torch.pdist(embedded[:, :dim]), stepped[:, :dim].norm(dim=1)]) / lengths
        return float(ratios[far].min() / ratios[: len(exact)][far[: len(exact)]].median())

    best: dict[str, Any] = {}
    for width in dict.fromkeys(max(share * size, 0.6 * spacing) for share in WIDTHS):
        basis, spectrum = gaussian_basis(group, width)
        values = basis(anchors)
        gram = values * spectrum @ values.T
        ridge = RIDGE * gram.trace() * torch.eye(count, dtype=gram.dtype)
        weights = (values * spectrum).T @ torch.linalg.solve(gram + ridge, coordinates)
        embedded, stepped = values @ weights, basis(probes, weights).diff(dim=0)[0]
        dim = MAX_DIM
        if separation(embedded, stepped, dim) >= TARGET_SEPARATION:
            dim = next(
                (n for n in cuts if separation(embedded, stepped, n) >= TARGET_SEPARATION), dim
            )
        reached = separation(embedded, stepped, dim)
        if not best or not reached <= best["quality"][0]:
            distortion = (torch.pdist(embedded[:, :dim]) - exact).norm() / exact.norm()
            best = {
                "basis": basis,
                "weights": weights[:, :dim].clone(),
                "anchors": anchors,
                "anchor_coordinates": coordinates[:, :dim].clone(),
                "width": exact.new_tensor(width),
                "quality": exact.new_tensor([reached, float(distortion)]),
            }
        if reached >= TARGET_SEPARATION:
            break
    return best
