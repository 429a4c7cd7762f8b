"""Saddles and paths over all atoms: a drag between the ends finds the top, a dimer refines it."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from invariant_gp.landscapes.descents import (
    ARRIVED,
    Curvature,
    Reach,
    Surface,
    descend,
    largest,
    shortened,
)
from invariant_gp.landscapes.hops import IMAGES_PER_SIDE

DRAG_SHARES = 0.2, 0.35, 0.5, 0.65, 0.8  # of the way from one end to the other
DRAG_STEPS, DIMER_STEPS = 14, 45
DIMER_STEP, PROBE = 0.1, 1e-3  # angstrom
SOFTEST = 0.2  # eV/Å²; a flatter top is climbed as if it had this curvature
NEGATIVE = -0.03  # eV/Å²; rounding and a molecule's free turning stay above it
HESSIAN_ATOMS = 40  # those nearest to the move; farther ones sit in their own wells
STRAYED = 0.6  # angstrom from the top of its drag
OFF_THE_RIDGE = 0.3  # angstrom, along a second downward direction


def saddles_between(surface: Surface, ends: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
    """The saddles `h x 3N` between `h x 2 x 3N` ends, and the unit directions that lead over them.

    The third result says whether each strayed from its route, and so may join other minima. On a
    route that only rises, the higher end stands for the saddle.
    """
    space, count = surface.space, len(DRAG_SHARES)
    moves = (ends[:, 1] - ends[:, 0]).repeat_interleave(count, 0)
    shares = ends.new_tensor(DRAG_SHARES).repeat(len(ends))[:, None]
    # On a mirror the search could end on a top with two ways down, were it not shaken.
    images = space.shaken(
        _along(surface, ends[:, 0].repeat_interleave(count, 0), shares * moves), 0.01, 0
    )
    tangents = normalize(space.projected(moves))
    images, values = descend(
        surface, images, DRAG_STEPS, surface.reach(images, reach), tangents[:, None]
    )
    tops = count * torch.arange(len(ends)) + values.view(-1, count).argmax(1)
    saddles, modes = climb(surface, images[tops], tangents[tops], reach)
    heights, higher = surface.slopes(ends.flatten(0, 1))[0].view(-1, 2).max(1)
    only_rises = (values[tops] < heights) & space.diffuses
    saddles[only_rises] = ends[torch.arange(len(ends)), higher][only_rises]
    return saddles, modes, (largest(saddles - images[tops]) > STRAYED) & ~only_rises


def climb(surface: Surface, starts: Tensor, modes: Tensor, reach: float) -> tuple[Tensor, Tensor]:
    """Up along the softest direction, which is followed as it turns, and down along all others."""
    x, modes, rows = starts.clone(), modes.clone(), torch.arange(len(starts))
    curvature, before = Curvature(x), None
    for _ in range(DIMER_STEPS):
        tether = surface.reach(starts[rows], reach)
        gradients = surface.slopes(x[rows], tether)[1]
        modes[rows], bends = _turned(surface, x[rows], gradients, modes[rows], tether)
        if before is not None:
            changes = (x[rows] - before[0], gradients - before[1])
            curvature.learn(rows, *(_across(change, modes[rows]) for change in changes))
        rises = (gradients * modes[rows]).sum(1) / (-bends).clamp(min=SOFTEST)
        downhill = _across(curvature.steps(rows, _across(gradients, modes[rows])), modes[rows])
        steps = shortened(downhill, DIMER_STEP) + shortened(
            rises[:, None] * modes[rows], DIMER_STEP
        )
        goes_on = largest(gradients) > ARRIVED
        if not len(rows := rows[goes_on]):
            break
        before = x[rows], gradients[goes_on]
        x[rows] = surface.space.moved(x[rows], steps[goes_on])
    return x, modes


def downward_directions(surface: Surface, x: Tensor, mode: Tensor) -> Tensor:
    """The Hessian's eigenvectors `k x 3N` of negative curvature at a point, steepest first."""
    space, positions = surface.space, x.view(-1, 3)
    mover = mode.view(-1, 3).norm(dim=1).argmax()
    gaps = space.nearest_images(positions - positions[mover]).norm(dim=1)
    free = space.free.any(2).any(1).nonzero()[:, 0]
    atoms = free[gaps[free].argsort()[:HESSIAN_ATOMS]]
    axes = torch.eye(len(x)).to(x).view(-1, 3, len(x))[atoms].flatten(0, 1)
    gradients = surface.slopes(torch.cat([x[None], space.moved(x.expand_as(axes), PROBE * axes)]))[
        1
    ]
    hessian = (gradients[1:] - gradients[0]) @ axes.T / PROBE
    curvatures, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
    return vectors.T[curvatures < NEGATIVE] @ axes


def off_ridges(
    surface: Surface, x: Tensor, mode: Tensor, reach: float
) -> tuple[Tensor, Tensor, int]:
    """A top with two ways down, replaced by the saddle beside it; and how many ways that has."""
    ways = downward_directions(surface, x, mode)
    if len(ways) > 1:
        sideways = ways[(ways @ mode).abs().argmin()][None]
        start = surface.space.moved(x[None], OFF_THE_RIDGE * sideways / largest(sideways))
        start, _ = descend(
            surface, start, DRAG_STEPS, surface.reach(start, reach), mode[None, None]
        )
        (x,), (mode,) = climb(surface, start, mode[None], reach)
        ways = downward_directions(surface, x, mode)
    return x, mode, len(ways)


def path_through(surface: Surface, points: Tensor) -> Tensor:
    """From a start, a saddle and an end, `3 x 3N`: nine points along the valley."""
    shares = (torch.arange(1, IMAGES_PER_SIDE) / IMAGES_PER_SIDE).repeat(2)[:, None]
    origins, moves = (
        p.repeat_interleave(IMAGES_PER_SIDE - 1, 0) for p in (points[:2], points.diff(dim=0))
    )
    images = _along(surface, origins, shares * moves)
    images, _ = descend(surface, images, 2 * DRAG_STEPS, held=normalize(moves)[:, None])
    first, second = images.chunk(2)
    return torch.cat([points[:1], first, points[1:2], second, points[2:]])


def _along(surface: Surface, origins: Tensor, moves: Tensor) -> Tensor:
    """Straight moves, after which a rigid bond gets its length back."""
    return surface.space.moved(origins, moves) if surface.space.has_ties else origins + moves


def _across(vectors: Tensor, units: Tensor) -> Tensor:
    return vectors - units * (vectors * units).sum(1, keepdim=True)


def _turned(
    surface: Surface, x: Tensor, gradients: Tensor, modes: Tensor, tether: Reach
) -> tuple[Tensor, Tensor]:
    """The softest direction in the plane of each mode and of its torque, and its curvature."""

    def bent(directions: Tensor) -> Tensor:
        return (surface.slopes(x + PROBE * directions, tether)[1] - gradients) / PROBE

    first = bent(modes)
    torques = normalize(_across(first, modes))
    plane = torch.stack([modes, torques], 1)
    hessians = plane @ torch.stack([first, bent(torques)], 2)
    curvatures, mixes = torch.linalg.eigh((hessians + hessians.mT) / 2)
    mixes = mixes[:, :, 0] * torch.where(mixes[:, :1, 0] < 0, -1, 1)
    # Where nothing curves down yet, the softest direction is no guide to the saddle.
    mixes[curvatures[:, 0] > 0] = mixes.new_tensor([1, 0])
    return normalize((mixes[:, :, None] * plane).sum(1)), curvatures[:, 0]
