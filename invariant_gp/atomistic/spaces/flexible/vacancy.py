"""A missing atom, in a host that relaxes."""

import logging
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible.limits import check_size
from invariant_gp.atomistic.spaces.flexible.sites import SiteSpace
from invariant_gp.atomistic.spaces.flexible.trials import (
    MAX_COVALENT_NEIGHBOURS,
    Trial,
    neighbours_of,
    stretch_of,
    unbonded_pairs,
)
from invariant_gp.atomistic.spaces.guests import for_periodic_guests
from invariant_gp.atomistic.spaces.hosts import MOMENT_TOLERANCE, SYMPREC, detect, host_atoms
from invariant_gp.structures.constraints import freedom
from invariant_gp.structures.sites import StructureLike, site_kinds

OCCUPIED_RADIUS = 0.5  # angstrom; a lattice site with an atom this near counts as fully occupied
# Hops up to this multiple of the shortest are kept. That includes rutile's three hops, which reach
# 1.17, and excludes fcc's second neighbours at 1.41.
MAX_HOP_RATIO = 1.25

logger = logging.getLogger("invariant_gp")


class Vacancy(SiteSpace):
    """A crystal with one atom missing. The group lists the distinct vacancies and their hops.

    A point is the `N x 3` positions of the atoms that are left, all of which relax unless the
    host's constraints hold them.

    Args:
        host: The cell to calculate in, usually a supercell: a path, `Atoms` or a `Structure`.
        site: An element, for all of its distinct sites; or an atom's index, for that site alone.
        symprec: How far an atom may be from its symmetric position, in angstroms.
    """

    def __init__(self, host: StructureLike, site: str | int, *, symprec: float = SYMPREC) -> None:
        self.host = host_atoms(host, 3)
        check_size(self.host, missing=1)
        found = for_periodic_guests(detect(self.host, symprec, relax=True), 3, 0.0)
        self._candidates = self._candidates_for(site)
        template = self.host.copy()
        del template[self._candidates[0]]
        super().__init__(template, len(template), found.where(found.keeps).group())
        self._announce()

    def _candidates_for(self, site: str | int) -> list[int]:
        """The atoms that may be removed. All have the same species and moment as the first."""
        host = self.host
        if not isinstance(site, str):
            if not -len(host) <= site < len(host):
                raise ValueError(f"The host has {len(host)} atoms, and so no atom {site}.")
            return [site % len(host)]
        is_free = freedom(host).trace(axis1=1, axis2=2) > 2.5
        if not len(atoms := np.flatnonzero((host.symbols == site) & is_free)):
            raise ValueError(f"{host.get_chemical_formula()} has no free atom of {site!r}.")
        moments = host.get_initial_magnetic_moments().reshape(len(host), -1)[atoms]
        atoms = atoms[np.abs(moments - moments[0]).max(1) < MOMENT_TOLERANCE]
        is_alike = site_kinds(host)[atoms] == site_kinds(host)[atoms[0]]
        if not is_alike.all():
            logger.warning(
                "%s is several species. This search removes that of atom %d; for another, give an "
                "atom's index, such as %d.",
                site,
                atoms[0],
                atoms[~is_alike][0],
            )
        return atoms[is_alike].tolist()

    def __repr__(self) -> str:
        symbol, formula = self.host.symbols[self._candidates[0]], self.host.get_chemical_formula()
        return f"Vacancy({symbol} from {formula}, {self.group.name}, {len(self.starts)} distinct)"

    @cached_property
    def starts(self) -> Tensor:  # type: ignore[override]
        """One unrelaxed vacancy of each kind, made by moving its atom into the first vacancy."""
        sites = torch.tensor(self.host.get_scaled_positions()[self._candidates])
        kinds: list[int] = []
        for row, site in enumerate(sites):
            if not kinds or self.group.distance(site, sites[kinds]).min() > OCCUPIED_RADIUS:
                kinds.append(row)
        starts = torch.tensor(self._template.positions).repeat(len(kinds), 1, 1)
        for start, row in zip(starts[1:], kinds[1:], strict=True):
            start[self._candidates[row] - 1] = torch.tensor(
                self.host.positions[self._candidates[0]]
            )
        return starts.flatten(1)

    @cached_property
    def trials(self) -> list[Trial]:  # type: ignore[override]
        """Each distinct way in which the vacancy's neighbours could bond to each other."""
        found: list[Trial] = []
        for start in self.starts:
            site = self.site_of(start[None]) @ self.frame
            offsets = self.nearest_images(torch.tensor(self.host.positions) - site)
            missing = int(offsets.norm(dim=1).argmin())
            for trial in (*self._pairings(start, missing), *self._antisites(start, missing)):
                if not any(self._is_image(trial.point, other.point) for other in found):
                    found.append(trial)
        return found

    def _pairings(self, start: Tensor, missing: int) -> Iterator[Trial]:
        """Two neighbours of the host's `missing` atom, pulled together to their bond length."""
        for *pair, vector, excess in unbonded_pairs(self.host, missing):
            first, second = (self._row_of(start, atom) for atom in pair)
            stretch = stretch_of(len(self._template), first, second, vector)[None]
            point = self.moved(start[None], -excess / 2**0.5 * stretch)[0]
            yield Trial("pairings of the vacancy's neighbours", point, stretch)

    def _antisites(self, start: Tensor, missing: int) -> Iterator[Trial]:
        """In a covalent compound, a neighbour that has moved into the vacancy, as in SiC."""
        shell, arms = neighbours_of(self.host, missing)
        is_covalent = len(shell) <= MAX_COVALENT_NEIGHBOURS
        for atom, arm in zip(shell, arms, strict=True):
            if is_covalent and self.host.numbers[atom] != self.host.numbers[missing]:
                step = torch.zeros_like(start).view(-1, 3)
                step[self._row_of(start, atom)] = -torch.tensor(arm)
                point = self.moved(start[None], step.view(1, -1))[0]
                yield Trial("antisites next to the vacancy", point)

    def _row_of(self, start: Tensor, atom: int) -> int:
        """The index, in an unrelaxed point, of the atom that sits on the site of a host atom."""
        offsets = start.view(-1, 3) - torch.tensor(self.host.positions[atom])
        return int(offsets.norm(dim=1).argmin())

    def _is_image(self, first: Tensor, second: Tensor) -> bool:
        """Whether two unrelaxed structures have the same distances between their atoms."""
        one, other = (
            np.sort(self._at(x).get_all_distances(mic=True).ravel()) for x in (first, second)
        )
        return bool(np.abs(one - other).max() < 2 * SYMPREC)

    def centre(self, x: Tensor) -> int:
        """The atom that is nearest to the vacancy."""
        offsets = x.view(-1, 3) - self.site_of(x[None]) @ self.frame
        return int(self.nearest_images(offsets).norm(dim=1).argmin())

    def site_of(self, x: Tensor) -> Tensor:
        """The fractional sites `n x 3` of the vacancy. During a hop it lies between two places."""
        places = torch.tensor(self.host.positions)
        gaps = self.nearest_images(x.view(len(x), -1, 1, 3) - places).norm(dim=-1).amin(1)
        emptiest = places[gaps.argmax(1)]
        weights = (gaps - OCCUPIED_RADIUS).clamp(min=1e-12)[..., None]
        offsets = self.nearest_images(places - emptiest[:, None])
        return (emptiest + (weights * offsets).sum(1) / weights.sum(1)) @ self.frame.inverse()

    def route(self, path: Tensor) -> Tensor:
        """The sites `n x 3` along a path `n x 3N`: the vacancy moves against the atom that hops."""
        moves = (path - path[0]).view(len(path), -1, 3)
        sites = self.site_of(path)
        expected = sites[0] - moves[:, moves[-1].norm(dim=1).argmax()] @ self.frame.inverse()
        return sites + (expected - sites).round()

    def hopped(self, start: Tensor, end: Tensor, operation: int, site: Tensor) -> Tensor:
        """The point `start`, once the atom at a site has filled its vacancy."""
        positions = start.view(-1, 3).clone()
        offsets = self.nearest_images(positions - site @ self.frame)
        mover = offsets.norm(dim=1).argmin()
        positions[mover] += (self.site_of(start[None])[0] - site) @ self.frame - offsets[mover]
        return positions.flatten()

    def hops(self, minima: Tensor) -> Tensor:
        """The ends `h x 2 x 3N` of the distinct hops to the nearest atoms of the element."""
        ends = super().hops(minima)
        lengths = ends.diff(dim=1).norm(dim=(1, 2))
        return ends[lengths <= MAX_HOP_RATIO * lengths.min()] if len(ends) else ends

    def _host_places(self) -> np.ndarray:
        return self.host.positions
