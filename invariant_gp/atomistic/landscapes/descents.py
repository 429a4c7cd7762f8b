"""Minima and saddles over all atoms, from many starts at once and by gradients alone.

`stationary.walk` takes a Hessian at each step, which here would cost `3N` gradients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invariant_gp.support.arrays import value_and_gradient

LBFGS_MEMORY = 12  # past steps from which L-BFGS estimates the curvature
INITIAL_STIFFNESS = 10.0  # eV/Å²; the curvature assumed until a step has measured it
MAX_STEP = 0.2  # angstrom; the largest trust radius, which limits each atom's move in one step
STATIONARY_FORCE = 4e-3  # eV/Å; a descent or a climb ends once no atom has a larger force
GUEST_REACH_FACTOR = 3.0  # a guest's atoms may move this many times as far as the host's
TETHER_STIFFNESS = 30.0  # eV/Å²; `k` in the penalty `k d²` on an atom that is `d` beyond its reach


class Reach(NamedTuple):
    """The `n x N` radii, in angstroms, within which atoms may move from `n x 3N` anchors."""

    anchors: Tensor
    radii: Tensor


class Surface(NamedTuple):
    """A model's energy `n x 3N -> n` under a space's constraints."""

    energy: Callable[[Tensor], Tensor]
    space: Any  # a `PotentialSpace`; for a finite reach, a flexible one

    def reach(self, anchors: Tensor, host: float) -> Reach:
        """How far each atom may move: as given for the host's atoms, and farther for others."""
        radii = anchors.new_full((len(anchors), self.space.dim // 3), GUEST_REACH_FACTOR * host)
        radii[:, : self.space.host_size + self.space.extra_rows] = host
        return Reach(anchors, radii)

    def slopes(self, x: Tensor, reach: Reach | None = None) -> tuple[Tensor, Tensor]:
        """The `n` energies, and the `n x 3N` gradients projected onto the allowed moves."""

        def tethered(points: Tensor) -> Tensor:
            if reach is None:
                return self.energy(points)
            moves = (points - reach.anchors).view(len(points), -1, 3)
            beyond = ((moves.square().sum(2) + 1e-12).sqrt() - reach.radii).clamp(min=0)
            return self.energy(points) + TETHER_STIFFNESS * beyond.square().sum(1)

        values, gradients = value_and_gradient(tethered, x)
        springs, gradients = self.space.constrained(x, gradients)
        return values + springs, gradients

    def descend(
        self,
        starts: Tensor,
        steps: int,
        reach: float = torch.inf,
        *,
        anchors: Tensor | None = None,
        held: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The points `n x 3N` and the energies `n` after L-BFGS within a trust radius.

        Args:
            starts: `n x 3N`.
            steps: The maximum number of steps; a descent stops sooner at a minimum.
            reach: How far the host's atoms may move, in angstroms.
            anchors: The `n x 3N` points from which the reach is measured. By default the starts.
            held: `n x k x 3N` perpendicular unit directions along which the points may not move.
        """
        anchors = starts if anchors is None else anchors

        def slopes(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            tether = self.reach(anchors[rows], reach) if reach < torch.inf else None
            values, gradients = self.slopes(points, tether)
            if held is not None:
                gradients = gradients - (gradients[:, None] @ held[rows].mT @ held[rows])[:, 0]
            return values, gradients

        x, rows = starts.clone(), torch.arange(len(starts))
        (values, gradients), curvature = slopes(x, rows), Curvature(x)
        radii = torch.full_like(values, MAX_STEP)
        for _ in range(steps):
            rows = rows[(largest(gradients[rows]) > STATIONARY_FORCE) & (radii[rows] > 1e-4)]
            if not len(rows):
                break
            step = shortened(curvature.steps(rows, gradients[rows]), radii[rows])
            trial = self.space.moved(x[rows], step)
            new_values, new_gradients = slopes(trial, rows)
            curvature.learn(rows, trial - x[rows], new_gradients - gradients[rows])
            gains = new_values < values[rows] + 1e-7
            wanted = torch.where(gains, 2 * radii[rows], largest(step) / 3)
            radii[rows] = wanted.clamp(max=MAX_STEP)
            for known, new in ((x, trial), (values, new_values), (gradients, new_gradients)):
                known[rows[gains]] = new[gains]
        return x, values


class Curvature:
    """L-BFGS's memory for `n` walks, which turns gradients into steps."""

    def __init__(self, x: Tensor) -> None:
        self._moves = self._changes = x.new_zeros(0, *x.shape)
        self._inverse_stiffness = x.new_full((len(x), 1), 1 / INITIAL_STIFFNESS)

    def learn(self, rows: Tensor, moves: Tensor, changes: Tensor) -> None:
        """Record the moves and gradient changes of some walks, where the curvature is positive."""
        products = (moves * changes).sum(1)
        curves_up = products > 1e-2 * moves.norm(dim=1) * changes.norm(dim=1)
        new = torch.zeros(2, 1, *self._moves.shape[1:]).to(moves)
        scales = products[curves_up, None].rsqrt()
        new[:, 0, rows[curves_up]] = torch.stack([moves, changes])[:, curves_up] * scales
        self._moves = torch.cat([self._moves[1 - LBFGS_MEMORY :], new[0]])
        self._changes = torch.cat([self._changes[1 - LBFGS_MEMORY :], new[1]])
        convex_rows, other_rows = rows[curves_up], rows[~curves_up]
        stiffness = new[1, 0, convex_rows].square().sum(1, keepdim=True)
        self._inverse_stiffness[convex_rows] = 1 / stiffness
        self._inverse_stiffness[other_rows] = (2 * self._inverse_stiffness[other_rows]).clamp(max=1)

    def steps(self, rows: Tensor, gradients: Tensor) -> Tensor:
        """The quasi-Newton steps `-H^-1 g`, by the two-loop recursion (Nocedal, 1980)."""
        memory, amounts = list(zip(self._moves[:, rows], self._changes[:, rows], strict=True)), []
        for move, change in reversed(memory):
            amounts.append((move * gradients).sum(1, keepdim=True))
            gradients = gradients - amounts[-1] * change
        steps = gradients * self._inverse_stiffness[rows]
        for (move, change), amount in zip(memory, reversed(amounts), strict=True):
            steps = steps + move * (amount - (change * steps).sum(1, keepdim=True))
        return -steps


def largest(vectors: Tensor) -> Tensor:
    """For each of `n x 3N` vectors, the largest norm of one atom's three components."""
    return vectors.view(len(vectors), -1, 3).norm(dim=2).amax(1)


def shortened(steps: Tensor, longest: Tensor | float) -> Tensor:
    """The `n x 3N` steps, scaled down so that no atom moves farther than `longest`."""
    return steps * (longest / largest(steps).clamp(min=1e-12)).clamp(max=1)[:, None]
