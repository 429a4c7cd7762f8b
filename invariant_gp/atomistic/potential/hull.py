"""The lower convex hull of enthalpies over compositions, on which the stable phases lie."""

import torch
from scipy.spatial import ConvexHull
from torch import Tensor

# An end member that has no value yet is placed this far above all phases, in eV per atom. The hull
# then spans every composition, and any calculated phase of that end member replaces the stand-in.
MISSING_HEIGHT = 10.0
MIN_FACET_AREA = 1e-9  # as a share of the composition simplex; less is vertical or a sliver


class Hull:
    """The lowest mixture of `n` phases at each composition.

    `H(c) = min sum_i w_i H_i`, over the weights `w_i >= 0` with `sum_i w_i c_i = c`. For one end
    member that is the least of the `H_i`.

    Args:
        shares: `n x M`: the share `c_i` of each phase's atoms that each end member supplies.
        values: The `n` enthalpies `H_i`, in eV per atom.
        handicaps: What is added to each value while the vertices are chosen, and only then.

    Attributes:
        vertices: The rows of the phases that lie on the hull.
        facets: The rows `k x M` of phases that coexist. Rows from `n` are missing end members.
        is_complete: Whether every end member has a phase on the hull.
    """

    def __init__(self, shares: Tensor, values: Tensor, handicaps: Tensor | float = 0.0) -> None:
        count, members = shares.shape
        plane = reference_energies(shares, values)
        heights = values - shares @ plane  # total energies can differ by thousands of eV
        top = MISSING_HEIGHT + max(heights.tolist(), default=0.0)
        self._shares = torch.cat([shares, torch.eye(members).to(shares)])
        self._values = torch.cat([values, plane + top])
        heights = torch.cat([(heights + handicaps).clamp(max=2 * top), 0 * plane + top])
        self.facets = _lower_facets(self._shares, heights)
        rows = self.facets.unique()
        self.vertices, self.is_complete = rows[rows < count], bool((rows < count).all())

    def __call__(self, shares: Tensor) -> Tensor:
        """The hull's `m` enthalpies at `m x M` compositions."""
        return self._all_weights(shares) @ self._values

    def weights(self, shares: Tensor) -> Tensor:
        """The weights `m x n` of the phases that each of `m x M` compositions decomposes into."""
        return self._all_weights(shares)[:, : -shares.shape[1]]

    def _all_weights(self, shares: Tensor) -> Tensor:
        """Barycentric coordinates in the facet that holds each composition."""
        in_each = shares @ self._shares[self.facets].inverse()
        facets = in_each.amin(2).argmax(0)
        weights = shares.new_zeros(len(shares), len(self._values))
        return weights.scatter(1, self.facets[facets], in_each[facets, torch.arange(len(shares))])


def reference_energies(shares: Tensor, values: Tensor) -> Tensor:
    """The `M` energies `e` for which `shares @ e` fits `n` values best, by least squares."""
    mean = values.sum() / max(len(values), 1)
    return mean + shares.pinverse(rcond=1e-9) @ (values - mean)


def _lower_facets(shares: Tensor, heights: Tensor) -> Tensor:
    """The rows `k x M` of the points at the corners of each facet that faces down."""
    if shares.shape[1] == 1:
        return heights.argmin().view(1, 1)
    points = torch.column_stack([shares[:, 1:], heights])
    apex = points.mean(0)  # a point above all others gives even a flat hull a volume
    apex[-1] = heights.max() + 1
    hull = ConvexHull(torch.vstack([points, apex]).numpy())
    facets = torch.from_numpy(hull.simplices[hull.equations[:, -2] < 0]).long()
    facets = facets[(facets < len(points)).all(1)]
    return facets[shares[facets].det().abs() > MIN_FACET_AREA]
