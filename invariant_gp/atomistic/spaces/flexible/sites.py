"""Flexible spaces in which one thing, a guest or a vacancy, has a site in a symmetric host."""

from functools import cached_property

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.optimize.space import SAME_POINT_DISTANCE, Space
from invariant_gp.symmetry.group import CrystalGroup

SITE_RADIUS = 0.4  # angstrom; sites within this distance count as one
# Comparing all atoms is costly, so a distance tries only this many operations: those that bring the
# two sites closest.
MAX_OPERATIONS = 12
MAX_HOP_LENGTH = 6.0  # angstrom; no neighbouring site is sought farther away
MAX_HOPS = 8  # only the shortest distinct hops are kept, since each needs a search for its saddle


class Sites(Space):
    """The sites alone. Distances are scaled so that `SITE_RADIUS` is `SAME_POINT_DISTANCE`."""

    def separation(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The distances `n x m` between sites, if the group had its translations only."""
        lengths = super().separation(x1, x2) * self.site_group.domain.size
        return lengths * SAME_POINT_DISTANCE / SITE_RADIUS


class SiteSpace(FlexibleSpace):
    """A space with a site. Its `group` acts on the site, and on all atoms if it fits the cell."""

    def __init__(self, template: Atoms, host_size: int, group: CrystalGroup) -> None:
        self.group, self.sites = group, Sites(site=group)
        super().__init__(template, host_size)

    def route(self, path: Tensor) -> Tensor:
        """The sites `n x d` along a path `n x 3N`, not wrapped."""
        return self.site_of(path)

    def hopped(self, start: Tensor, end: Tensor, operation: int, site: Tensor) -> Tensor:
        """`start` with its guest replaced by that of `end`, under an operation and at a site."""
        raise NotImplementedError

    @cached_property
    def frame(self) -> Tensor:
        """The cell, but a slab's with its normal for the third vector."""
        cell = self._template.cell.array.copy()
        if self.group.dim == 2:
            normal = np.cross(*cell[:2])
            cell[2] = normal / np.linalg.norm(normal)
        return torch.tensor(cell)

    def image(self, positions: Tensor, operations: Tensor | list[int]) -> Tensor:
        """Cartesian positions `k x 3` under `g` of the group's operations: `g x k x 3`."""
        dim, fractions = self.group.dim, positions @ self.frame.inverse()
        moved = fractions.repeat(len(operations), 1, 1)
        moved[..., :dim] = fractions[:, :dim] @ self.group.rotations[operations].mT
        moved[..., :dim] += self.group.translations[operations][:, None]
        return moved @ self.frame

    def _distance_between(self, first: Tensor, second: Tensor) -> float:
        here, there = self.site_of(torch.stack([first.flatten(), second.flatten()]))
        rotations = self.group.rotations
        offsets = rotations @ there + self.group.translations - here
        gaps = self.nearest_images(offsets @ self.frame[: self.group.dim]).norm(dim=1)
        if gaps.min() > 2 * SITE_RADIUS:
            return float(gaps.min())
        fits = (rotations - rotations.round()).abs().amax((1, 2)) < 1e-6
        near = (gaps + ~fits * SITE_RADIUS).round(decimals=6).argsort(stable=True)[:MAX_OPERATIONS]
        closest = near[gaps[near] < gaps.min() + SITE_RADIUS]
        return self._mismatch(first, self.image(second, closest))

    def _describe(self, x: Tensor) -> pd.DataFrame:
        return pd.concat([self.sites.describe(self.site_of(x)), super()._describe(x)], axis=1)

    def hops(self, minima: Tensor) -> Tensor:
        """The ends `h x 2 x 3N` of the distinct hops between neighbours, for `m x 3N` minima.

        Two sites are neighbours if no third lies in the ball whose diameter joins them.
        """
        sites, group = self.site_of(minima), self.group
        reach = np.ceil(MAX_HOP_LENGTH * group.cell.inverse().norm(dim=0).numpy()).astype(int)
        cells = torch.tensor(np.indices(2 * reach + 1).reshape(group.dim, -1).T - reach)
        images = torch.einsum("gij,mj->mgi", group.rotations, sites) + group.translations
        found: list[tuple[float, Tensor, Tensor]] = []
        for start, site in zip(minima, sites, strict=True):
            offsets = ((images - site + 0.5) % 1 - 0.5)[:, :, None] + cells
            for end, operation, cell in self._neighbouring(offsets @ group.cell):
                offset = offsets[end, operation, cell]
                length, middle = float((offset @ group.cell).norm()), site + offset / 2
                if not any(self._is_same_hop(length, middle, *known[:2]) for known in found):
                    other = self.hopped(start, minima[end], operation, site + offset)
                    found.append((length, middle, torch.stack([start, other])))
        ends = [pair for *_, pair in sorted(found, key=lambda hop: hop[0])[:MAX_HOPS]]
        return torch.stack(ends) if ends else minima.new_zeros(0, 2, self.dim)

    def _neighbouring(self, offsets: Tensor) -> list[list[int]]:
        """The indices of those Cartesian offsets `... x d` that lead to neighbours, each once."""
        lengths = offsets.norm(dim=-1)
        indices = ((lengths > SITE_RADIUS) & (lengths < MAX_HOP_LENGTH)).nonzero()
        vectors = offsets[tuple(indices.T)]
        cells = np.unique((vectors / SITE_RADIUS * 4).round().numpy(), axis=0, return_index=True)[1]
        indices, vectors = indices[np.sort(cells)], vectors[np.sort(cells)]
        is_other = torch.cdist(vectors, vectors) > SITE_RADIUS
        is_inside = torch.cdist(vectors / 2, vectors) < 0.51 * vectors.norm(dim=1, keepdim=True)
        is_repeat = (~is_other).tril(-1).any(1)
        return indices[~(is_inside & is_other).any(1) & ~is_repeat].tolist()

    def _is_same_hop(
        self, length: float, middle: Tensor, other: float, other_middle: Tensor
    ) -> bool:
        if abs(length - other) < SITE_RADIUS / 4:
            return bool(self.group.distance(middle, other_middle).min() < SITE_RADIUS / 2)
        return False
