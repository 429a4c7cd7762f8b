"""The minimum-energy path between two given ends, along which bonds may break or atoms exchange."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from invariant_gp.atomistic.landscapes.descents import Surface, largest
from invariant_gp.atomistic.landscapes.saddles import (
    END_STEPS,
    MAX_SADDLE_SHIFT,
    PUSH_DISTANCE,
    Saddles,
    climb,
)
from invariant_gp.optimize.landscapes.hops import evenly_spaced

IMAGES = 7  # movable images of a string, between its two ends
STRING_ROUNDS = 5  # times that the images are spread evenly and then relaxed across the path
STEPS_PER_ROUND = 6  # L-BFGS steps of each such relaxation
MOVER_DISTANCE = 0.3  # angstrom; the distances between atoms that move less hardly change
MAX_SADDLE_OFFSET = 0.3  # eV; a dimer this far above or below the string's top has left the path
MIN_BYPASS_GAIN = 0.02  # eV; a string beside a ridge must be this much lower to replace it
MAX_SADDLE_FORCE = 0.03  # eV/Å; a top with a larger force on the model is no saddle
IDPP_STRENGTH = 50.0  # eV Å²; makes the image-dependent pair potential about as stiff as a bond


class StringSaddles(Saddles):
    """The saddle on a string of images, by the method of E, Ren and Vanden-Eijnden (2007).

    The string starts from an interpolation that respects bond lengths, and stays within reach of
    it, where the model has data. A dimer then climbs from its highest image.

    Attributes:
        images: The string `IMAGES x 3N`, without its ends.
        bypass: The top `3N` of a lower string beside a saddle of higher order, if `settle` found
            one but no transition state on it. Otherwise None.
    """

    bypass: Tensor | None = None

    def _leave_ridge(self, row: int, sideways: Tensor) -> None:
        """Move to the saddle of a lower string beside the ridge, or record it as the `bypass`.

        If that string is no lower, the ridge is flat and its saddle counts as of first order.
        """
        other = self._top_beside(row, sideways)
        (energy,), gradient = self._surface.slopes(other)
        is_lower = energy < self.values[row, 1] - MIN_BYPASS_GAIN
        if is_lower and not largest(gradient) < MAX_SADDLE_FORCE:
            self.bypass = other[0]
            return
        self._orders[row] = 1
        if is_lower:
            self.points[row, 1], self.values[row, 1] = other[0], energy

    def _top_beside(self, row: int, sideways: Tensor) -> Tensor:
        """The top `1 x 3N` of the string once it is pushed off its ridge and relaxed again.

        A dimer alone could slide to a saddle of some other move, such as a molecule's turning.
        """
        start, _, end = self.points[row]
        pushes = 2 * PUSH_DISTANCE * sideways / largest(sideways[None])
        images = self._surface.space.moved(self.images, pushes.expand_as(self.images))
        return self._over_the_top(start, self._relaxed_string(start, images, end), end)[0]

    def _between(self, ends: Tensor) -> tuple[Tensor, Tensor]:
        ((start, end),) = ends
        self.images = self._relaxed_string(start, interpolated(self._surface, start, end), end)
        saddle, mode = self._over_the_top(start, self.images, end)
        return torch.stack([start, saddle[0], end])[None], mode

    def _relaxed_string(self, start: Tensor, anchors: Tensor, end: Tensor) -> Tensor:
        """Images that are relaxed across the path and spread evenly along it, near the anchors."""
        images, space = anchors, self._surface.space
        for _ in range(STRING_ROUNDS):
            path = torch.cat([start[None], images, end[None]])
            path = evenly_spaced(path, path.diff(dim=0), len(path))
            held = normalize(space.projected(path[2:] - path[:-2]))[:, None]
            images = space.moved(images, path[1:-1] - images)
            images, _ = self._surface.descend(
                images, STEPS_PER_ROUND, self._reach, anchors=anchors, held=held
            )
        return images

    def _over_the_top(self, start: Tensor, images: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """The saddle `1 x 3N` beside the highest image, and the unit direction over it.

        If a dimer finds none there, the peak may lie between two other images, so they climb too.
        Failing that, the string's own top stands for the saddle.
        """
        path, highest = torch.cat([start[None], images, end[None]]), self._energies(images).argmax()
        top, tangent = self._top_between(*path[highest : highest + 3])
        tangents = normalize(self._surface.space.projected(path[2:] - path[:-2]))
        attempts = (top, tangent, MAX_SADDLE_OFFSET), (images, tangents, MIN_BYPASS_GAIN)
        for starts, directions, max_drop in attempts:
            saddles, modes = climb(self._surface, starts, directions, MAX_SADDLE_SHIFT)
            energies, gradients = self._surface.slopes(saddles)
            rises = energies - self._energies(top)
            is_near_top = (rises > -max_drop) & (rises < MAX_SADDLE_OFFSET)
            is_found = is_near_top & (largest(gradients) < MAX_SADDLE_FORCE)
            is_found &= largest(saddles - starts) < MAX_SADDLE_SHIFT
            if is_found.any():
                lowest = rises.where(is_found, torch.inf).argmin()
                return saddles[lowest][None], modes[lowest][None]
        return top, tangent

    def _relaxed(self, ends: Tensor) -> Tensor:
        """The ends, relaxed only within reach, since on few data a broken bond would close."""
        return self._surface.descend(ends[0], END_STEPS, self._reach)[0][None]

    def _top_between(self, before: Tensor, top: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """The highest point `1 x 3N` of a finer string around an image, and its unit tangent."""
        space, shares = self._surface.space, torch.tensor([[0.3], [0.6]]).to(top)
        steps = torch.cat([shares * (before - top), 0 * top[None], shares * (after - top)])
        tangent = normalize(space.projected((after - before)[None]))
        images = space.moved(top.repeat(len(steps), 1), steps)
        held = tangent.expand(len(steps), 1, -1)
        images, values = self._surface.descend(
            images, 2 * STEPS_PER_ROUND, MOVER_DISTANCE, held=held
        )
        return images[values.argmax()][None], tangent


def interpolated(surface: Surface, start: Tensor, end: Tensor) -> Tensor:
    """Images `IMAGES x 3N` whose pair distances change about linearly from one end to the other.

    Each minimises the image-dependent pair potential `sum over pairs of (d - d_wanted)^2 / d^4` of
    Smidstrup, Pedersen, Stokbro and Jónsson, J. Chem. Phys. 140, 214106 (2014).
    """
    space, move = surface.space, end - start
    movers = (move.view(-1, 3).norm(dim=1) > MOVER_DISTANCE).nonzero()[:, 0]
    is_pair = movers[:, None] != torch.arange(len(move) // 3)

    def distances(x: Tensor) -> Tensor:
        positions = x.view(len(x), -1, 3)
        vectors = (positions[:, movers, None] - positions[:, None])[:, is_pair]
        return space.nearest_images(vectors).norm(dim=2)

    first, last = distances(torch.stack([start, end]))

    def potential(x: Tensor) -> Tensor:
        progress = ((x - start) @ move / (move @ move))[:, None]
        wanted, found = first.lerp(last, progress), distances(x)
        return IDPP_STRENGTH * ((found - wanted) ** 2 / found**4).sum(1) + on_the_line(x)

    def on_the_line(x: Tensor) -> Tensor:
        """A spring of 1 eV/Å² on the atoms that do not hop, which few pairs would hold."""
        offsets = x - start - ((x - start) @ move / (move @ move))[:, None] * move
        return offsets.view(len(x), -1, 3).square().sum(2).index_fill(1, movers, 0).sum(1)

    shares = torch.linspace(0, 1, IMAGES + 2).to(start)[1:-1, None]
    # On a mirror plane the images would lead to a saddle of second order.
    straight = space.shaken(space.moved(start.repeat(IMAGES, 1), shares * move), 0.01, 0)
    held = normalize(space.projected(move[None])).expand(IMAGES, 1, -1)
    return Surface(potential, space).descend(straight, 5 * STEPS_PER_ROUND, held=held)[0]
