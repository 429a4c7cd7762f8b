"""An adsorbate or an interstitial in a host that relaxes."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from torch import Tensor

from invariant_gp.atomistic.spaces.flexible.limits import check_size
from invariant_gp.atomistic.spaces.flexible.sites import SiteSpace
from invariant_gp.atomistic.spaces.flexible.trials import (
    MAX_COVALENT_NEIGHBOURS,
    SHELL_FACTOR,
    Trial,
    distinct_atoms,
    facing,
    neighbours_of,
    stretch_of,
)
from invariant_gp.atomistic.spaces.guests import NEIGHBOUR_RATIO, GuestSpace
from invariant_gp.atomistic.spaces.hosts import bond_lengths, joined
from invariant_gp.atomistic.spaces.molecules import bond_tree, made_whole
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.structures.batch import Crystals
from invariant_gp.symmetry.detection import upright_slab

ATOM_STARTS = 16  # the most starting sites for a guest of one atom
MOLECULE_STARTS = 28  # the most for a molecule, which has orientations as well
MIN_START_DISTANCE = 0.3  # in the rigid space's `distance`; nearer starts would reach one minimum
LOW_SHARE = 0.2  # starts come from this share of the rigid space, lowest in expected energy
# In eV. A trial is skipped if even the lower bound on its energy is this far above the best.
TRIAL_CEILING = 0.5
EXPOSED_DEPTH = 0.7  # angstrom below a slab's highest atom, within which atoms count as exposed
TOP_SITE_RADIUS = 0.5  # angstrom; an atom this near a top site counts as sitting on it
ANTIBONDING_SHIFT = 0.4  # angstrom; how far a host atom is pulled out of its bond towards the guest
NEIGHBOUR_REACH = 5.0  # angstrom; a guest that is farther from the host touches nothing
MAX_HOST_ORBITS = 3  # inequivalent host atoms whose bonds are tried; each adds starts and trials
SNAP_ROUNDS = 3  # times that a site is moved onto the mirrors and axes nearby
SNAP_DISTANCE = 1.0  # angstrom; each round averages a site with its images within this distance
DUMBBELL_AXES = np.array([[1, 1, 0], [0, 0, 1], [1, 1, 1]])  # of the split interstitials tried


class FlexibleGuest(SiteSpace):
    """A guest and its host, all of whose free atoms move.

    Attributes:
        rigid: The rigid space, whose points `atoms` takes as well.
    """

    def __init__(self, kind: type[GuestSpace], host: Atoms, guest: Atoms, options: Any) -> None:
        check_size(joined(host, guest), len(host))
        rigid: Any = kind.relaxing(host, guest, **options)
        self.rigid, self.host, self.guest = rigid, rigid.host, rigid.guest
        self._tree = bond_tree(self.guest)
        template = rigid.atoms(rigid.decode(rigid.sample(1, seed=0)[0]))
        super().__init__(template, len(self.host), rigid.group)
        for tie in self._ties:  # some take their lengths from the first atoms that they see
            tie.adjust_positions(template, template.positions.copy())
        self._announce()

    def __repr__(self) -> str:
        return f"{repr(self.rigid)[:-1]}, flexible)"

    @cached_property
    def bonds(self) -> np.ndarray:  # type: ignore[override]
        """`k x 3`: the two atoms and the length of each bond within a molecule."""
        lengths, numbers = self.guest.get_all_distances(), self.guest.numbers
        pairs = np.argwhere(
            np.triu(lengths < SHELL_FACTOR * bond_lengths(numbers[:, None], numbers) + 0.1, 1)
        )
        return np.column_stack([pairs + self.host_size, lengths[tuple(pairs.T)]])

    @cached_property
    def _to_site(self) -> Tensor:
        shares = torch.arange(len(self._template)).ge(self.host_size).double() / len(self.guest)
        return torch.kron(shares[:, None], self.frame.inverse()[:, : self.group.dim].contiguous())

    def _site_map(self) -> tuple[Any, ...]:
        return OrbifoldEmbedding(self.group), self._to_site.numpy()

    def site_of(self, x: Tensor) -> Tensor:
        """The fractional sites `n x d` of the guest's centre."""
        return x @ self._to_site

    @property
    def site_axes(self) -> Tensor:
        """The `d x 3N` perpendicular unit moves that change the guest's site."""
        return torch.linalg.qr(self._to_site).Q.T

    def on_special_sites(self, x: Tensor) -> Tensor:
        """`n x 3N` points with the guest moved onto any mirrors and axes that pass nearby."""
        group, sites = self.group, self.site_of(x)
        for _ in range(SNAP_ROUNDS):  # moving onto one mirror or axis may bring another near
            offsets = ((group.orbit(sites) - sites[:, None] + 0.5) % 1 - 0.5) @ group.cell
            is_near = offsets.norm(dim=2, keepdim=True) < SNAP_DISTANCE
            sites = sites + (offsets * is_near).sum(1) / is_near.sum(1) @ group.cell.inverse()
        moved = x.clone()
        steps = (sites - self.site_of(x)) @ self.frame[: group.dim]
        moved.view(len(x), -1, 3)[:, self.host_size :] += steps[:, None]
        return moved

    def hopped(self, start: Tensor, end: Tensor, operation: int, site: Tensor) -> Tensor:
        """`start` with its guest replaced by that of `end`, under an operation and at a site."""
        moved = start.clone()
        guest = moved.view(-1, 3)[self.host_size :]
        guest[:] = self.image(end.view(-1, 3)[self.host_size :], [operation])[0]
        guest += (site - self.site_of(moved)) @ self.frame[: self.group.dim]
        return moved

    @cached_property
    def starts(self) -> Tensor:  # type: ignore[override]
        """Likely sites, well separated; in a crystal also bond centres and split interstitials."""
        rigid, max_starts = self.rigid, ATOM_STARTS if len(self.guest) == 1 else MOLECULE_STARTS
        trials = torch.cat(
            [rigid.ranked_sample(1024, seed=0)[: int(1024 * LOW_SHARE)], rigid.starts]
        )
        chosen, gaps = [0], rigid.distance(trials[:1], trials)[0]
        while len(chosen) < max_starts and gaps.max() > MIN_START_DISTANCE:
            chosen.append(int(gaps.argmax()))
            gaps = gaps.minimum(rigid.distance(trials[chosen[-1:]], trials)[0])
        sites = torch.stack(
            [self.encode(rigid.atoms(rigid.decode(x)).positions) for x in trials[sorted(chosen)]]
        )
        return torch.cat([sites, self._crowded_starts(sites[0])]) if self.group.dim == 3 else sites

    @cached_property
    def trials(self) -> list[Trial]:  # type: ignore[override]
        """Each distinct atom of a molecule facing the surface; or a guest's antibonding sites."""
        if self.group.dim == 3:
            return list(self._antibonding_trials())
        return list(self._facing_trials()) if len(self.guest) > 1 else []

    def _facing_trials(self) -> Iterator[Trial]:
        """The molecule on top of the slab's highest atom of each exposed element."""
        host, normal = self.host, self.rigid._frame[2]
        heights = upright_slab(host).positions @ normal
        exposed = [
            i
            for i in np.argsort(-heights, kind="stable")
            if heights[i] > heights.max() - EXPOSED_DEPTH
        ]
        tops = [exposed[i] for i in np.unique(host.numbers[exposed], return_index=True)[1]]
        for atoms in distinct_atoms(self.guest):
            for top in tops:
                guest = facing(self.guest, atoms[0], host, top, normal)
                point = torch.tensor(np.vstack([host.positions, guest])).flatten()
                is_like = partial(self._is_facing, atoms, host.numbers[top], point)
                ceiling = np.inf if top == exposed[0] else TRIAL_CEILING
                yield Trial(
                    "ways for the molecule to face the surface", point, None, ceiling, is_like
                )

    def _is_facing(self, atoms: np.ndarray, number: Any, trial: Tensor, x: Tensor) -> Tensor:
        """Whether one of the molecule's `atoms` sits on top of that element at `n x 3N` points."""
        positions = x.view(len(x), -1, 3)
        tops = positions[:, : self.host_size][:, self.host.numbers == number]
        contact = bond_lengths(self.guest.numbers[atoms[0]], number) * self.frame[2]
        offsets = self.nearest_images(
            positions[:, self.host_size + atoms, None] - tops[:, None] - contact
        )
        is_on_top = offsets.norm(dim=3).amin((1, 2)) < TOP_SITE_RADIUS
        is_at_trial = (x - trial).abs().amax(1) < TOP_SITE_RADIUS
        return is_on_top | is_at_trial

    def _antibonding_trials(self) -> Iterator[Trial]:
        """The guest bound to a host atom, opposite a bond that this atom is pulled out of."""
        host = self.host
        for atom in self._distinct_host_atoms():
            shell, arms = neighbours_of(host, atom)
            lengths = np.linalg.norm(arms, axis=1)
            for bond in np.unique(lengths.round(2), return_index=True)[1]:
                if len(shell) <= MAX_COVALENT_NEIGHBOURS:
                    away = -arms[bond] / lengths[bond]
                    positions = self.starts[0].view(-1, 3).clone()
                    guest_bond = bond_lengths(self.guest.numbers[0], host.numbers[atom])
                    reach = ANTIBONDING_SHIFT + guest_bond
                    positions[-1] = torch.tensor(host.positions[atom] + reach * away)
                    step = torch.zeros_like(positions)
                    step[atom] = torch.tensor(ANTIBONDING_SHIFT * away)
                    point = self.moved(positions.view(1, -1), step.view(1, -1))[0]
                    held = stretch_of(len(positions), atom, -1, away)[None]
                    yield Trial("antibonding sites", point, held, TRIAL_CEILING)

    def _distinct_host_atoms(self) -> list[int]:
        """One free atom of each of the host's first few orbits."""
        is_free = self.free.diagonal(0, 1, 2).sum(1)[: self.host_size] > 2.5
        orbits = self.group.orbit_labels(torch.tensor(self.host.get_scaled_positions()))
        representatives = np.unique(orbits, return_index=True)[1]
        return [int(i) for i in representatives if is_free[i]][:MAX_HOST_ORBITS]

    def _crowded_starts(self, base: Tensor) -> Tensor:
        """The guest in the middle of a bond, or sharing a place with one of the host's atoms."""
        host, guest = self.host, self.guest.numbers[0]
        found: list[tuple[np.ndarray, dict[int, np.ndarray]]] = []
        for atom in self._distinct_host_atoms():
            vectors = host.get_distances(atom, range(len(host)), mic=True, vector=True)
            lengths, place = np.linalg.norm(vectors, axis=1), host.positions[atom]
            usual, wanted = (bond_lengths(z, host.numbers) for z in (host.numbers[atom], guest))
            bonded = np.flatnonzero((lengths > 0) & (lengths < SHELL_FACTOR * usual))
            if len(bonded) <= MAX_COVALENT_NEIGHBOURS:
                for other in bonded[np.unique(lengths[bonded].round(2), return_index=True)[1]]:
                    along = vectors[other] / lengths[other]
                    shortfall = 0.92 * (wanted[atom] + wanted[other]) - lengths[other]
                    push = max(shortfall, 0) / 2 * along
                    found.append(
                        (place - push + 0.92 * wanted[atom] * along, {atom: -push, other: push})
                    )
            if wanted[atom] > 0.7 * usual[atom]:  # a small guest fits without sharing a site
                for axis in DUMBBELL_AXES / np.linalg.norm(DUMBBELL_AXES, axis=1, keepdims=True):
                    half = 0.43 * wanted[atom] * axis
                    found.append((place + half, {atom: -half}))
        points = base.repeat(len(found), 1)
        steps = torch.zeros_like(points)
        for point, step, (site, pushes) in zip(points, steps, found, strict=True):
            point[-3:] = torch.tensor(site)
            step.view(-1, 3)[list(pushes)] = torch.tensor(np.array(list(pushes.values())))
        return self.moved(points, steps) if found else points

    def _describe(self, x: Tensor) -> pd.DataFrame:
        table = super()._describe(x).assign(neighbours=[self._touched_atoms(point) for point in x])
        return table.assign(intact=~self.is_broken(x).numpy()) if len(self.bonds) else table

    def _touched_atoms(self, x: Tensor) -> str:
        """The host's atoms that the guest's most tightly bound atom touches, as in `3 Cu`."""
        atoms = self._at(x)
        pairs = Crystals.of([atoms]).neighbours(NEIGHBOUR_REACH)
        host, guest = np.sort([pairs.first.numpy(), pairs.second.numpy()], axis=0)
        kept = (host < self.host_size) & (guest >= self.host_size)
        if not kept.any():
            return ""
        host, guest, lengths = host[kept], guest[kept], pairs.vectors.norm(dim=1).numpy()[kept]
        stretches = lengths / bond_lengths(atoms.numbers[guest], atoms.numbers[host])
        is_closest_guest_atom = guest == guest[stretches.argmin()]
        touches = is_closest_guest_atom & (stretches < NEIGHBOUR_RATIO * stretches.min())
        counts = Counter(atoms.symbols[host[touches]])
        return ", ".join(f"{count} {symbol}" for symbol, count in sorted(counts.items()))

    def _locate(self, atoms: Atoms) -> Tensor:
        x, cell = super()._locate(atoms), self._template.cell
        guest = x.view(-1, 3)[self.host_size :].numpy()
        guest[:] = made_whole(guest, self._tree, cell, cell.any(1))
        return x

    def rigid_point(self, point: Any) -> Any:
        """The point itself if it is a site or a dict with one, or None if it holds positions."""
        is_rigid = "site" in point if isinstance(point, Mapping) else np.shape(point) == (3,)
        return point if is_rigid else None
