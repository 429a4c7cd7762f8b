"""Transition states over all atoms: a drag between the ends finds the top, a dimer refines it."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import normalize

from invariant_gp.atomistic.landscapes.descents import (
    STATIONARY_FORCE,
    Curvature,
    Reach,
    Surface,
    largest,
    shortened,
)
from invariant_gp.optimize.landscapes.hops import IMAGES_PER_SIDE, distinct

DRAG_SHARES = 0.2, 0.35, 0.5, 0.65, 0.8  # a drag's images, as shares of the way between the ends
DRAG_STEPS = 14  # L-BFGS steps in which each image relaxes perpendicular to the path
DIMER_STEPS = 45  # the most steps of a dimer's climb
END_STEPS = 50  # the most L-BFGS steps in which a hop's end relaxes
MIN_CLIMB_CURVATURE = 0.2  # eV/Å²; a flatter top is climbed as if it had this curvature
# A mode counts as unstable below this curvature, in eV/Å². Rounding errors and a molecule's free
# rotation stay above it.
UNSTABLE_CURVATURE = -0.03
HESSIAN_ATOMS = 40  # the Hessian covers the atoms nearest the move; others sit in their own wells
# Lengths are in angstroms.
MAX_DIMER_STEP = 0.1  # limits the uphill and the downhill part of a dimer's step, for each atom
FINITE_DIFFERENCE_STEP = 1e-3  # for curvatures from differences of gradients
END_REACH = 1.0  # how far the host may relax at a hop's end
SIDE_REACH = 3.0  # how far the host may relax in a descent from a saddle
MAX_SADDLE_SHIFT = 0.6  # a saddle farther from where its climb began may join other minima
PUSH_DISTANCE = 0.25  # the step off a saddle, along a direction of negative curvature
SADDLE_RADIUS = 0.25  # saddles within this distance count as one


class Saddles(ABC):
    """The distinct saddles between pairs of ends, lowest first.

    Args:
        surface: The model's mean.
        ends: `h x 2 x 3N`, which need not be relaxed.
        reach: How far the host is trusted to relax in one go, in angstroms.

    Attributes:
        points: `h x 3 x 3N`: each hop's start, saddle and end.
        values: Their `h x 3` energies.
    """

    def __init__(self, surface: Surface, ends: Tensor, reach: float) -> None:
        self._surface, self._reach, self._orders = surface, reach, dict[int, int]()
        self._hessians: dict[bytes, tuple[Tensor, Tensor]] = {}
        self.points, self.values = ends.new_zeros(0, 3, ends.shape[2]), ends.new_zeros(0, 3)
        if not len(ends):
            return
        points, modes = self._between(self._relaxed(ends))
        if len(points):  # on an early model, every saddle may lead back to where it started
            values = self._energies(points)
            rows = distinct(surface.space, points[:, 1], values[:, 1], SADDLE_RADIUS)
            self.points, self.values, self._modes = points[rows], values[rows], modes[rows]

    def settle(self, row: int) -> int:
        """Move a hop's saddle off any ridge, and count its Hessian's negative eigenvalues."""
        if row not in self._orders:
            if len(unstable := self._unstable_modes(row)) > 1:
                self._leave_ridge(row, unstable[(unstable @ self._modes[row]).abs().argmin()])
            self._orders.setdefault(row, len(self._unstable_modes(row)))
        return self._orders[row]

    def normal_modes(self, row: int) -> tuple[Tensor, Tensor]:
        """The Hessian's `k` eigenvalues and `k x 3N` eigenvectors at a hop's saddle."""
        key = self.points[row, 1].numpy().tobytes()
        if key not in self._hessians:
            mover = self._modes[row].view(-1, 3).norm(dim=1).argmax()
            self._hessians[key] = normal_modes(self._surface, self.points[row, 1], mover)
        return self._hessians[key]

    def _unstable_modes(self, row: int) -> Tensor:
        curvatures, vectors = self.normal_modes(row)
        return vectors[curvatures < UNSTABLE_CURVATURE]

    def _leave_ridge(self, row: int, sideways: Tensor) -> None:
        """Replace a saddle of second order by the one that lies `sideways` of it."""
        surface, mode = self._surface, self._modes[row][None]
        push = PUSH_DISTANCE * sideways[None] / largest(sideways[None])
        start = surface.space.moved(self.points[row, 1:2], push)
        start, _ = surface.descend(start, DRAG_STEPS, self._reach, held=mode[None])
        (self.points[row, 1],), (self._modes[row],) = climb(surface, start, mode, self._reach)
        self.values[row] = self._energies(self.points[row])

    def _relaxed(self, ends: Tensor) -> Tensor:
        """The ends, relaxed with any guest held on its site, lest it slide along a flat route."""
        held = self._surface.space.site_axes.expand(2 * len(ends), -1, -1)
        relaxed, _ = self._surface.descend(ends.flatten(0, 1), END_STEPS, END_REACH, held=held)
        return relaxed.view_as(ends)

    @abstractmethod
    def _between(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        """The hops' `h x 3 x 3N` points, and the `h x 3N` unit directions over their saddles."""

    @torch.no_grad()
    def _energies(self, points: Tensor) -> Tensor:
        return self._surface.energy(points.flatten(0, -2)).view(points.shape[:-1])


class SiteSaddles(Saddles):
    """The saddles of a network. Each hop starts at its lower end.

    A saddle that climbs far from its path gets new ends, by descents to both sides.
    """

    def _between(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        tops, tangents = dragged(self._surface, ends, self._reach)
        saddles, modes = climb(self._surface, tops, tangents, self._reach)
        heights, higher = self._energies(ends).max(1)
        only_rises = self._energies(tops) < heights  # then the higher end stands for the saddle
        saddles[only_rises] = ends[torch.arange(len(ends)), higher][only_rises]
        has_strayed = (largest(saddles - tops) > MAX_SADDLE_SHIFT) & ~only_rises
        if has_strayed.any():
            ends[has_strayed] = self._sides(saddles[has_strayed], modes[has_strayed])
        is_reversed = self._energies(ends).diff()[:, 0] < 0
        ends[is_reversed] = ends[is_reversed].flip(1)
        is_hop = ~has_strayed | (largest(ends[:, 1] - ends[:, 0]) > 2 * PUSH_DISTANCE)
        return torch.stack([ends[:, 0], saddles, ends[:, 1]], 1)[is_hop], modes[is_hop]

    def _sides(self, saddles: Tensor, modes: Tensor) -> Tensor:
        """The minima `h x 2 x 3N` on either side of saddles."""
        pushes, space = PUSH_DISTANCE * modes / largest(modes)[:, None], self._surface.space
        sides = torch.stack([space.moved(saddles, sign * pushes) for sign in (-1, 1)], 1)
        return self._surface.descend(sides.flatten(0, 1), END_STEPS, SIDE_REACH)[0].view_as(sides)


def dragged(surface: Surface, ends: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """The highest relaxed images `h x 3N` between `h x 2 x 3N` ends, and their unit tangents."""
    space, count = surface.space, len(DRAG_SHARES)
    moves = (ends[:, 1] - ends[:, 0]).repeat_interleave(count, 0)
    shares = ends.new_tensor(DRAG_SHARES).repeat(len(ends))[:, None]
    images = _along(surface, ends[:, 0].repeat_interleave(count, 0), shares * moves)
    images = space.shaken(images, 0.01, 0)  # on a mirror they would find a saddle of second order
    tangents = normalize(space.projected(moves))
    images, values = surface.descend(images, DRAG_STEPS, reach, held=tangents[:, None])
    tops = count * torch.arange(len(ends)) + values.view(-1, count).argmax(1)
    return images[tops], tangents[tops]


def climb(surface: Surface, starts: Tensor, modes: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """The saddles `n x 3N` and their unit modes, by the dimer method.

    Each step goes up along the mode of least curvature, which is followed as it turns, and down
    along all others by L-BFGS. See Henkelman and Jónsson, J. Chem. Phys. 111, 7010 (1999).
    """
    x, modes, rows = starts.clone(), modes.clone(), torch.arange(len(starts))
    curvature, before = Curvature(x), None
    for _ in range(DIMER_STEPS):
        tether = surface.reach(starts[rows], reach)
        gradients = surface.slopes(x[rows], tether)[1]
        modes[rows], mode_curvatures = _rotated_dimer(
            surface, x[rows], gradients, modes[rows], tether
        )
        if before is not None:
            changes = (x[rows] - before[0], gradients - before[1])
            curvature.learn(rows, *(_across(change, modes[rows]) for change in changes))
        rises = (gradients * modes[rows]).sum(1) / (-mode_curvatures).clamp(min=MIN_CLIMB_CURVATURE)
        downhill = _across(curvature.steps(rows, _across(gradients, modes[rows])), modes[rows])
        uphill = rises[:, None] * modes[rows]
        steps = shortened(downhill, MAX_DIMER_STEP) + shortened(uphill, MAX_DIMER_STEP)
        is_unconverged = largest(gradients) > STATIONARY_FORCE
        if not len(rows := rows[is_unconverged]):
            break
        before = x[rows], gradients[is_unconverged]
        x[rows] = surface.space.moved(x[rows], steps[is_unconverged])
    return x, modes


def normal_modes(surface: Surface, x: Tensor, centre: Tensor | int) -> tuple[Tensor, Tensor]:
    """The Hessian's eigenvalues `k` in eV/Å², ascending, and its eigenvectors `k x 3N`.

    It is taken by finite differences, over the free atoms that are nearest to the atom `centre`.
    """
    space, positions = surface.space, x.view(-1, 3)
    gaps = space.nearest_images(positions - positions[centre]).norm(dim=1)
    free = space.free.any(2).any(1).nonzero()[:, 0]
    atoms = free[gaps[free].argsort()[:HESSIAN_ATOMS]]
    axes = torch.eye(len(x)).to(x).view(-1, 3, len(x))[atoms].flatten(0, 1)
    probes = space.moved(x.expand_as(axes), FINITE_DIFFERENCE_STEP * axes)
    gradients = surface.slopes(torch.cat([x[None], probes]))[1]
    hessian = (gradients[1:] - gradients[0]) @ axes.T / FINITE_DIFFERENCE_STEP
    curvatures, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    return curvatures, vectors.T @ axes


def path_through(surface: Surface, points: Tensor) -> Tensor:
    """Nine points along the minimum-energy path through a start, a saddle and an end, `3 x 3N`."""
    shares = (torch.arange(1, IMAGES_PER_SIDE) / IMAGES_PER_SIDE).repeat(2)[:, None]
    origins = points[:2].repeat_interleave(IMAGES_PER_SIDE - 1, 0)
    moves = points.diff(dim=0).repeat_interleave(IMAGES_PER_SIDE - 1, 0)
    images = _along(surface, origins, shares * moves)
    images, _ = surface.descend(images, 2 * DRAG_STEPS, held=normalize(moves)[:, None])
    first, second = images.chunk(2)
    return torch.cat([points[:1], first, points[1:2], second, points[2:]])


def _along(surface: Surface, origins: Tensor, moves: Tensor) -> Tensor:
    """Straight moves, after which a rigid bond gets its length back."""
    return surface.space.moved(origins, moves) if surface.space.has_ties else origins + moves


def _across(vectors: Tensor, units: Tensor) -> Tensor:
    return vectors - units * (vectors * units).sum(1, keepdim=True)


def _rotated_dimer(
    surface: Surface, x: Tensor, gradients: Tensor, modes: Tensor, tether: Reach
) -> tuple[Tensor, Tensor]:
    """The softest direction in the plane of each mode and of its torque, and its curvature."""

    def hessian_times(directions: Tensor) -> Tensor:
        gradients_ahead = surface.slopes(x + FINITE_DIFFERENCE_STEP * directions, tether)[1]
        return (gradients_ahead - gradients) / FINITE_DIFFERENCE_STEP

    first = hessian_times(modes)
    torques = normalize(_across(first, modes))
    plane = torch.stack([modes, torques], 1)
    hessians = plane @ torch.stack([first, hessian_times(torques)], 2)
    curvatures, mixes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    mixes = mixes[:, :, 0] * torch.where(mixes[:, :1, 0] < 0, -1, 1)
    # Where nothing curves down yet, the softest direction is no guide to the saddle.
    mixes[curvatures[:, 0] > 0] = mixes.new_tensor([1, 0])
    return normalize((mixes[:, :, None] * plane).sum(1)), curvatures[:, 0]
