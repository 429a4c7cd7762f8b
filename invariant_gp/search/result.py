"""What a search has found."""

import logging
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms

from invariant_gp.codes.inputs import write_band
from invariant_gp.errors import BoundWarning
from invariant_gp.landscapes.landscape import Landscape
from invariant_gp.models.dense import InvariantGP
from invariant_gp.search.surrogates import score_model, value_model
from invariant_gp.spaces.evaluations import Evaluation, require_a_value
from invariant_gp.spaces.space import Point, Space
from invariant_gp.support.files import PathLike

NEAR = 0.1  # in the units of `Space.distance`: a calculation this near can confirm a minimum
AGREEING, AGREEING_EV = 0.02, 0.025  # how closely it must agree: of the usual range, or in eV
OUTLIER = 20  # a value so many times farther from the best than is usual spoils a plain model
STRAINED = 0.1  # eV/Å on a rigid host: twice what a relaxation leaves

logger = logging.getLogger("invariant_gp")


class Result:
    """The outcome of `minimize`, `explore` or `Optimizer.result`.

    Attributes:
        x: The best point that was evaluated, in the form that the objective takes.
        fun: Its value.
        converged: Whether the `tolerance` was met. Without one, False.
        calls: How often the objective or calculator was called, relaxations included.
        space: The search space. `space.encode(point)` gives the model's inputs.
    """

    def __init__(
        self,
        space: Space,
        evaluations: Sequence[Evaluation],
        maximize: bool,
        feasible: Callable[[Point], bool] | None,
        *,
        converged: bool = False,
        baseline: Any = None,
        warns: bool = True,
    ) -> None:
        require_a_value(evaluations)
        self.space, self._evaluations, self._feasible = space, list(evaluations), feasible
        self._sign, self._baseline = -1 if maximize else 1, baseline
        self._successes = [e for e in evaluations if e.ok]
        ranked = sorted(self._successes, key=lambda e: self._sign * e.value)
        self._choose(next(filter(self._allows, ranked), ranked[0]))
        self.converged, self.calls = converged, sum(e.calls for e in evaluations)
        if warns and (touched := space.bounds_touched(space.encode(self.x))):
            warnings.warn(
                f"The best point lies on {' and '.join(touched)}. Widen it, unless it is physical.",
                BoundWarning,
                stacklevel=6,
            )
        if self.is_rigid and (force := self._of_atoms("host_force")(self._best)) > STRAINED:
            logger.warning(
                "The host is rigid, and at the best point its free atoms feel forces of up to %.2f "
                "eV/Å. Relaxing them may change the answer: use flexible=True, or --flexible.",
                force,
            )

    def __repr__(self) -> str:
        count, rigid = len(self._evaluations), ", rigid host" * self.is_rigid
        return f"Result(x={self.x!r}, fun={self.fun:.6g}, evaluations={count}{rigid})"

    def _choose(self, best: Evaluation) -> None:
        self._best, self.fun = best, best.value
        self.x: Point = self.space.unflatten(best.point.copy())

    @property
    def is_rigid(self) -> bool:
        """Whether a host was held as it was given, which a published structure's is not."""
        return getattr(self.space, "is_rigid", False)

    def write_paths(self, folder: PathLike) -> list[Path]:
        """Write each of the `paths` as `hop-0.extxyz`, and as VASP's `hop-0/00/POSCAR` and so on.

        Files that are there already stay as they are.
        """
        return [
            written
            for row, path in enumerate(self.paths)
            for written in write_band(path, Path(folder) / f"hop-{row}")
        ]

    def _allows(self, evaluation: Evaluation) -> bool:
        if not self.space.contains(self.space.encoded([evaluation])):
            return False
        return self._feasible is None or bool(
            self._feasible(self.space.unflatten(evaluation.point))
        )

    @cached_property
    def atoms(self) -> Atoms:
        """The structure at `x`, as it was calculated and with its results."""
        return self._of_atoms("structure")(self._best)

    def _of_atoms(self, name: str) -> Any:
        if not hasattr(self.space, name):
            needed = "a Stacking" if name == "faults" else "a space that builds atoms"
            raise AttributeError(
                f"This needs {needed}; the space is a {type(self.space).__name__}."
            )
        return getattr(self.space, name)

    @property
    def equivalents(self) -> list[Point]:
        """`x` and its symmetry images in the cell."""
        return self.space.equivalents(self.space.encode(self.x))

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row for each evaluation: the point, `value`, `best` so far, `status` and `error`.

        With atoms also the calculator's `calls`.
        """
        table = pd.DataFrame([e.point for e in self._evaluations], columns=self.space.columns)
        table["value"] = [e.value for e in self._evaluations]
        table["best"] = self._sign * (self._sign * table["value"]).cummin().ffill()
        table["status"] = ["ok" if e.ok else "failed" for e in self._evaluations]
        table["error"] = [e.error for e in self._evaluations]
        if self.space.builds_atoms:
            table["calls"] = [e.calls for e in self._evaluations]
        return table

    @cached_property
    def model(self) -> InvariantGP:
        """A model of all values, in the objective's units and with its sign.

        Without atoms, a few huge values make it rough. `minima` is robust to them.
        """
        model = value_model(self.space, self._successes, self._baseline)
        if self.space.builds_atoms:
            model.metadata = {"name": "energy", "units": "eV"}
        return model

    @cached_property
    def landscape(self) -> Landscape:
        """The analysis of `model`, which the properties below come from."""
        return Landscape(self.model, maximize=self._sign < 0, feasible=self._feasible)

    @cached_property
    def minima(self) -> pd.DataFrame:
        """`Landscape.minima`, and whether a calculation close by has `confirmed` each.

        A point that only a bound holds is no minimum, and is not listed.
        """
        landscape, table = self._tamed_minima() if self._has_outliers else self._plain_minima()
        values = np.array([e.value for e in self._successes])
        agreement = AGREEING * np.ptp(np.sort(self._sign * values)[: 1 + int(0.8 * len(values))])
        agreement = (
            AGREEING_EV if self.space.builds_atoms else agreement + 1e-12 * np.abs(values).max()
        )
        near = (
            self.space.distance(landscape.minimum_points, self.space.encoded(self._successes))
            < NEAR
        )
        agrees = np.abs(table["mean"].to_numpy()[:, None] - values) <= agreement
        confirmed = (near.numpy() & agrees).any(1)
        table.insert(len(self.space.columns) + 2, "confirmed", confirmed, allow_duplicates=True)
        if self.space.builds_atoms:  # a relaxed structure says more than the model's rigid one
            for row in np.flatnonzero(confirmed):
                matches = [e for e, close in zip(self._successes, near[row], strict=True) if close]
                best = min(matches, key=lambda e: self._sign * e.value)
                if best.calls > 1:
                    table.at[row, "atoms"] = self._of_atoms("structure")(best)
        return table

    @property
    def barriers(self) -> pd.DataFrame:
        """`Landscape.barriers`: a row for each distinct hop."""
        return self.landscape.barriers

    @property
    def travel(self) -> pd.DataFrame:
        """`Landscape.travel`: the least barrier for diffusion in one, two and three dimensions."""
        return self.landscape.travel

    @property
    def paths(self) -> list[list[Any]]:
        """`Landscape.paths`: each hop as a list of `Atoms`."""
        return self.landscape.paths

    @cached_property
    def faults(self) -> pd.DataFrame:
        """For a `Stacking`: the `stable` and `unstable` faults, by `kind`, lowest first.

        `energy` and `std` are in mJ/m², above the slab as it was given.
        """
        return self._of_atoms("faults")(self.landscape)

    @property
    def _has_outliers(self) -> bool:
        excess = self._sign * np.array([e.value for e in self._successes])
        excess -= excess.min()
        return not self.space.builds_atoms and excess.max() > OUTLIER * np.quantile(excess, 0.8)

    def _plain_minima(self) -> tuple[Landscape, pd.DataFrame]:
        return self.landscape, self.landscape.minima.copy()

    def _tamed_minima(self) -> tuple[Landscape, pd.DataFrame]:
        # Tame less than the search does: the higher minima matter here too.
        model, taming = score_model(self.space, self._successes, maximize=self._sign < 0, usual=0.8)
        landscape = Landscape(model, maximize=True, feasible=self._feasible)
        table = landscape.minima
        mean, std = taming.undo(*torch.tensor(table[["mean", "std"]].to_numpy()).T)
        return landscape, table.assign(mean=mean.numpy(), std=std.numpy())
