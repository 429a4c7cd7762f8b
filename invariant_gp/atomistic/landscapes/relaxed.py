"""The minima and the hops of a learned potential over all atoms."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invariant_gp.atomistic.landscapes.descents import Surface, largest, shortened
from invariant_gp.atomistic.landscapes.saddles import (
    END_REACH,
    Saddles,
    SiteSaddles,
    normal_modes,
    path_through,
)
from invariant_gp.atomistic.landscapes.strings import StringSaddles
from invariant_gp.atomistic.potential.model import AtomicGP
from invariant_gp.atomistic.spaces.flexible.sites import SiteSpace
from invariant_gp.atomistic.spaces.flexible.space import FlexibleSpace
from invariant_gp.atomistic.spaces.flexible.trials import Trial
from invariant_gp.optimize.landscapes.hops import Finder, Hop, HopNetwork, distinct
from invariant_gp.support.arrays import value_and_gradient

# Distances between structures are the farthest that any atom moves, in angstroms.
EARLY_REACH = 0.15  # how far the host may relax on a model of only one or two calculations
HOST_REACH = 0.45  # how far it may relax on a model of more calculations, or with a baseline
MINIMUM_RADIUS = 0.25  # descents that end within this distance have found the same minimum
BASIN_RADIUS = 0.5  # a calculation within this distance of a point has visited its basin
START_RATTLE = 0.02  # angstrom; the random displacement that breaks a start's symmetry
SADDLE_RATTLE = 0.05  # angstrom; without it, a descent from a calculated saddle would stay there
SCREENING_STEPS = 14  # L-BFGS steps from every start
FINAL_STEPS = 50  # further steps from the finalists
FINALISTS = 8  # the lowest distinct structures after screening; only they are relaxed to the end
REVISITED_STARTS = 5  # the lowest distinct calculations, which serve as starts too
# `polished` adds the energy `POLISH_SPRING * fmax * d²` for a move of `d` angstroms. After a move
# of 0.1 angstrom, that leaves a force of 0.4 fmax.
POLISH_SPRING = 2.0
SOFT_MODES = 8  # the number of softest normal modes that are tested by finite steps
MAX_SOFT_STEP = 0.3  # angstrom; limits the step along a mode that is nearly flat
SOFT_RISES = 2, 6  # the harmonic energies of those steps, in multiples of the space's resolution
# A path may leave its first interpolation by this many angstroms for each calculation so far.
PATH_REACH_PER_CALCULATION = 0.1
MAX_RESIDUAL_FORCE = 0.05  # eV/Å; a descent that ends with a larger force has found no minimum


class Relaxations(Finder):
    """Relaxes many starts at once on a model's mean.

    Attributes:
        surface: The model's mean, under the space's constraints.
        lowest: The calculation `3N` of the lowest energy.
        reach: How far the model is trusted to move the host's atoms in one go, in angstroms.
    """

    space: Any
    _same_basin = BASIN_RADIUS

    def __init__(self, model: AtomicGP, space: FlexibleSpace, seed: int) -> None:
        self.space, self.surface, self._seed = space, Surface(model.potential(), space), seed
        self._calculated, self._values = model.train_inputs[0], model.train_targets
        self._gradients = model.gradients
        self.lowest = self._calculated[self._values.argmin()]
        is_informed = len(self._values) > 2 or model.baseline is not None
        self.reach = HOST_REACH if is_informed else EARLY_REACH

    @staticmethod
    def of(model: AtomicGP, space: FlexibleSpace, seed: int = 0) -> "Relaxations":
        """The relaxations for a space, with a network of hops if it has a guest or a vacancy."""
        kind = SiteRelaxations if isinstance(space, SiteSpace) else Relaxations
        return kind(model, space, seed)

    @torch.no_grad()
    def energies(self, x: Tensor) -> Tensor:
        """The `n` predicted energies in eV at `n x 3N` points."""
        return self.surface.energy(x)

    @cached_property
    def tethered_minima(self) -> Tensor:
        """Where descents from the starts and the lowest calculations end within reach, `m x 3N`."""
        lowest = distinct(
            self.space, self._calculated, self._values, BASIN_RADIUS, REVISITED_STARTS
        )
        continued = self.space.shaken(self._calculated[lowest], SADDLE_RATTLE / 2, self._seed)
        starts = torch.cat([self.space.starts, *(t.point[None] for t in self.space.trials)])
        fresh = self.space.shaken(starts, START_RATTLE, self._seed)
        minima = self._minima_from(torch.cat([continued, fresh]), self.reach)
        is_whole = ~self.breaks_molecule(minima)
        return minima[is_whole] if is_whole.any() else minima

    def breaks_molecule(self, x: Tensor) -> Tensor:
        """Whether each of `n x 3N` points breaks a molecule that should stay whole.

        A molecule may break if a hop changes its bonds, or if the lowest calculation has broken it.
        """
        may_break = self.space.changes_bonds or bool(self.space.is_broken(self.lowest[None]))
        return self.space.is_broken(x) & (not may_break)

    def calculated_minima(self) -> Tensor:
        """The minima `m x 3N` beside the model's own calculations."""
        return self._minima_from(self._calculated, EARLY_REACH)

    @cached_property
    def minimum_points(self) -> Tensor:
        """The `tethered_minima` relaxed further, without those that still have a large force."""
        x = self.space.shaken(self.tethered_minima, SADDLE_RATTLE, self._seed)
        x, values = self.surface.descend(x, FINAL_STEPS, HOST_REACH)
        x = x[distinct(self.space, x, values, MINIMUM_RADIUS)]
        has_settled = largest(self.surface.slopes(x)[1]) < MAX_RESIDUAL_FORCE
        return x[has_settled] if has_settled.any() else x[:1]

    @cached_property
    def special_sites(self) -> Tensor:
        """The starts `n x 3N`, relaxed with their guests held on the nearest special positions.

        A special position may be a true minimum even where the model has a slope, and no free
        descent would end there.
        """
        if not len(held := self.space.site_axes):
            return held
        starts = self.space.on_special_sites(self.space.starts)
        held = held.expand(len(starts), -1, -1)
        return self.surface.descend(starts, 2 * SCREENING_STEPS, self.reach, held=held)[0]

    def of_trials(self, trials: list[Trial]) -> list[Tensor]:
        """Each trial's structure `3N`, relaxed around its new bond if it has `held` directions."""
        descend = partial(self.surface.descend, steps=SCREENING_STEPS, reach=self.reach)
        return [
            point if held is None else descend(point[None], held=held[None])[0][0]
            for _, point, held, *_ in trials
        ]

    @cached_property
    def soft_steps(self) -> Tensor:
        """Finite steps `n x 3N` from the lowest calculation, along its softest normal modes."""
        return self._soft_steps_from(self.lowest)

    def is_saddle(self, x: Tensor) -> bool:
        """Whether the mean curves down from a point `3N` over a finite step along a normal mode.

        A descent also ends on a saddle that is flat enough, such as bcc copper on its Bain path.
        """
        forward, backward = self.energies(self._soft_steps_from(x)).chunk(2)
        return bool(((forward + backward) / 2 < self.energies(x[None])).any())

    def _soft_steps_from(self, x: Tensor) -> Tensor:
        return self._steps_along(x, *normal_modes(self.surface, x, self.space.centre(x)))

    def steps_across(self, row: int) -> Tensor:
        """Finite steps `n x 3N` from a hop's saddle, along its softest modes but the hop's own."""
        curvatures, modes = self.saddles.normal_modes(row)
        return self._steps_along(self.saddles.points[row, 1], curvatures[1:], modes[1:])

    def _steps_along(self, x: Tensor, curvatures: Tensor, modes: Tensor) -> Tensor:
        """Steps to both sides of a point along the first few of its `k x 3N` normal modes."""
        modes = self.space.projected(modes)
        rows = (modes.norm(dim=1) > 0.5).nonzero()[:SOFT_MODES, 0]  # others only break constraints
        units = modes[rows] / curvatures[rows, None].clamp(min=1e-6).sqrt()  # each rises by 1/2 eV
        steps = torch.cat(
            [(2 * rise * self.space.resolution) ** 0.5 * units for rise in SOFT_RISES]
        )
        steps = shortened(torch.cat([steps, -steps]), MAX_SOFT_STEP)
        return self.space.moved(x.expand_as(steps), steps)

    def polished(self, fmax: float) -> Tensor:
        """The lowest calculation `3N`, relaxed on a weak spring to forces well below fmax.

        The spring prevents a long slide along a soft mode, which would gain little and disturb the
        stiff modes. If the model has no force over fmax at the start, the remaining force is its
        misfit. A linear term then makes it match the calculated forces (Alexandrov et al.,
        Struct. Optim. 15, 16 (1998)).
        """
        start = self.lowest[None]
        modelled = value_and_gradient(self.surface.energy, start)[1][0]
        has_stalled = self.space.largest_force(start, modelled[None]) < fmax
        tilt = (self._gradients[self._values.argmin()] - modelled).nan_to_num() * has_stalled

        def corrected(x: Tensor) -> Tensor:
            moves = x - self.lowest
            tilted = self.surface.energy(x) + moves @ tilt
            return tilted + POLISH_SPRING * fmax * moves.square().sum(1)

        return Surface(corrected, self.space).descend(start, SCREENING_STEPS, self.reach)[0][0]

    @cached_property
    def saddles(self) -> Saddles:
        """The saddles of the space's own hops."""
        reach = min(PATH_REACH_PER_CALCULATION * len(self._values), END_REACH)
        return StringSaddles(self.surface, self.space.hops(self.space.starts), reach)

    @cached_property
    def hops(self) -> list[Hop]:
        """Each of the `saddles` between its two ends, once its Hessian has been checked."""
        for row in range(len(self.saddles.points)):
            self.saddles.settle(row)
        return list(map(Hop, self.saddles.points, self.saddles.values))

    def path(self, hop: Hop) -> Tensor:
        """Nine points `9 x 3N` of the minimum-energy path, with the saddle in the middle."""
        return path_through(self.surface, hop.path)

    def limiting_hops(self, saddle_values: np.ndarray) -> list[int]:
        """The row of the only hop, if there is one."""
        return list(range(len(saddle_values)))

    def _minima_from(self, starts: Tensor, reach: float) -> Tensor:
        """The distinct minima, after a few steps from all starts and more from the lowest ones."""
        x, values = self.surface.descend(starts, SCREENING_STEPS, reach)
        rows = distinct(self.space, x, values, MINIMUM_RADIUS, FINALISTS)
        x, values = self.surface.descend(x[rows], FINAL_STEPS, reach, anchors=starts[rows])
        return x[distinct(self.space, x, values, MINIMUM_RADIUS)]


class SiteRelaxations(Relaxations):
    """The relaxations of a guest or a vacancy, whose hops join neighbouring minima."""

    @property
    def sites(self) -> Any:
        """The space of the fractional site alone, without the atoms."""
        return self.space.sites

    def route(self, path: Tensor) -> Tensor:
        """The fractional sites `n x d` along a path, not wrapped."""
        return self.space.route(path)

    @cached_property
    def saddles(self) -> Saddles:
        """The saddles between neighbouring minima."""
        return SiteSaddles(self.surface, self.space.hops(self.minimum_points), self.reach)

    def limiting_hops(self, saddle_values: np.ndarray) -> list[int]:
        """The hops that limit diffusion in 1, 2, ... dimensions, were their saddles this high."""
        return self._network.limiting_hops(saddle_values) if len(saddle_values) else []

    @cached_property
    def _network(self) -> HopNetwork:
        routes = map(self.route, self.saddles.points)
        return HopNetwork(self.sites, list(map(Hop, routes, self.saddles.values)))
