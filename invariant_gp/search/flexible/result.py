"""What a search of a flexible space has found."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms

from invariant_gp.landscapes.landscape import Landscape
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.training import train
from invariant_gp.search.convergence import Z_95
from invariant_gp.search.flexible.forces import gradients_of
from invariant_gp.search.result import Result
from invariant_gp.support.isolation import quiet_numerics

SAME_ENERGY = 0.0125  # eV; by this a structure with small forces may lose to one without


class RelaxedResult(Result):
    """Its `x` and `atoms` have all forces under `fmax`, unless a lower calculation has not."""

    space: Any

    def __init__(self, goal: Any, converged: bool) -> None:
        record, self._goal, self.is_explored = goal.record, goal, goal.explores
        super().__init__(
            record.space,
            record.evaluations,
            False,
            record.feasible,
            converged=converged,
            warns=False,
        )
        allowance = max(SAME_ENERGY, (record.tolerance or 0) / 2)
        relaxed = [e for e, is_so in zip(record.successes, goal.is_relaxed, strict=True) if is_so]
        if near := [e for e in relaxed if e.value <= self.fun + allowance and self._allows(e)]:
            self._choose(min(near, key=lambda e: e.value))
        self.space.warn_if_broken(self.space.encode(self.x))

    def __repr__(self) -> str:
        return f"Result({self.space!r}, fun={self.fun:.6g}, evaluations={len(self._evaluations)})"

    @cached_property
    def model(self) -> Any:
        """A model of the energy over all atoms' positions. It takes `Atoms` as well."""
        return self._goal.model

    @cached_property
    def history(self) -> pd.DataFrame:
        """For each calculation: any site, the largest `force`, `value`, `best` and `status`."""
        space, x = self.space, self.space.encoded(self._evaluations)
        table = super().history.drop(columns=space.columns)
        table.insert(
            0, "force", space.largest_force(x, gradients_of(space, self._evaluations)).numpy()
        )
        return pd.concat([space.site_table(x), table], axis=1)

    @cached_property
    def landscape(self) -> Landscape:
        """Only for rigid spaces, and for a stacking."""
        raise AttributeError("A flexible search has `minima`, `barriers`, `travel` and `paths`.")

    @cached_property
    def minima(self) -> pd.DataFrame:
        """The distinct relaxed structures, lowest first: `mean`, `std`, `confirmed` and `atoms`.

        One is `confirmed` if it was calculated with all forces under `fmax`, and its `atoms` are
        then that calculation. `host_displacement` is the farthest that a host's atom has moved.
        """
        x = self._goal.settled_minima
        proofs, (mean, std) = self._goal.proofs(x).tolist(), self.model.predict(x)
        table = self.space.describe(x)
        for row, proof in enumerate(proofs):
            if proof >= 0:
                table.at[row, "atoms"] = self.space.structure(self._successes[proof])
        known = pd.DataFrame({"mean": mean, "std": std, "confirmed": np.array(proofs) >= 0})
        return pd.concat([self.space.site_table(x), known, table], axis=1)

    @cached_property
    def barriers(self) -> pd.DataFrame:  # type: ignore[override]
        """A row for each distinct hop, with the columns of `Landscape.barriers`, and `confirmed`.

        That means that its start and its saddle were calculated with all forces under `fmax`, and
        that the model's Hessian there has one negative direction. Others are predictions.
        """
        hops, rows = self._hops, []
        for row, points in enumerate(hops.points):
            first, top, last = hops.values[row].tolist()
            is_confirmed = hops.order(row) == 1 and self._goal.proofs(points[:2]).min() >= 0
            ends = [self._row_of(x) for x in points[::2]]
            spread = self._spread(points[1], points[0])
            rows.append(
                [*ends, *spread, top - last, top, bool(is_confirmed), hops.displacement(row)]
            )
        names = ["start", "end", "barrier", "std", "low", "high", "reverse", "saddle", "confirmed"]
        return pd.DataFrame(rows, columns=[*names, "displacement"])

    @cached_property
    def travel(self) -> pd.DataFrame:  # type: ignore[override]
        """As `Landscape.travel`, and whether the limiting hop is `confirmed`."""
        hops, count = self._hops, self.space.group.dim if self.space.diffuses else 1
        rows = []
        for row in hops.limiting(hops.values[:, 1]):
            lowest = hops.points[hops.values[:, 0].argmin(), 0]
            spread = self._spread(hops.points[row, 1], lowest)
            rows.append([*spread, row, self.barriers["confirmed"][row]])
        rows += [[np.nan] * 5 + [False]] * (count - len(rows))
        index = pd.RangeIndex(1, count + 1, name="dimensions")
        table = pd.DataFrame(rows, index, ["barrier", "std", "low", "high", "hop", "confirmed"])
        return table.astype({"hop": "Int64"})

    @cached_property
    def paths(self) -> list[list[Atoms]]:  # type: ignore[override]
        """For each row of `barriers`, nine relaxed `Atoms` with the saddle in the middle."""
        with quiet_numerics(small=True):
            paths = map(self._hops.path, range(len(self._hops.points)))
            return [[self.space.atoms(self.space.decode(x)) for x in path] for path in paths]

    @cached_property
    def _hops(self) -> Any:
        with quiet_numerics(small=True):
            for row in range(len(self._goal.hops.points)):
                self._goal.hops.order(row)
        return self._goal.hops

    def _spread(self, top: torch.Tensor, bottom: torch.Tensor) -> list[float]:
        height, std = map(float, self.model.differences(top[None], bottom))
        return [height, std, max(height - Z_95 * std, 0), height + Z_95 * std]

    def _row_of(self, x: torch.Tensor) -> int | None:
        gaps = self.space.distance(x[None], self._goal.settled_minima)[0]
        return int(gaps.argmin()) if gaps.min() < self._goal.same_basin else None


class FaultResult(RelaxedResult):
    """Its `model` and `landscape` are of the relaxed energy over the shifts."""

    @cached_property
    def model(self) -> InvariantGP:
        """The model over all atoms, relaxed on a grid of shifts, as a function of the shift."""
        with quiet_numerics(small=True):
            _, values, deviations = self._goal.outline
            noise = (deviations**2).clamp(min=1e-8)[:, None]
            model = InvariantGP(self.space.shifts, values[:, None], self.space.rigid, noise)
            train(model)
        model.metadata = {"name": "energy", "units": "eV"}
        return model

    @cached_property
    def landscape(self) -> Landscape:
        """The analysis of `model`."""
        return Landscape(self.model)

    @cached_property
    def faults(self) -> pd.DataFrame:
        """The `stable` and `unstable` faults, in mJ/m² above the relaxed slab without a shift."""
        return self.space.rigid.faults(self.landscape)

    @cached_property
    def minima(self) -> pd.DataFrame:
        """`Landscape.minima`, with `atoms` that the model has relaxed."""
        table = self.landscape.minima.copy()
        for row, atoms in enumerate(self._relaxed(self.landscape.minimum_points)):
            table.at[row, "atoms"] = atoms
        return table

    @cached_property
    def barriers(self) -> pd.DataFrame:  # type: ignore[override]
        """`Landscape.barriers`."""
        return self.landscape.barriers

    @cached_property
    def travel(self) -> pd.DataFrame:  # type: ignore[override]
        """`Landscape.travel`."""
        return self.landscape.travel

    @cached_property
    def paths(self) -> list[list[Atoms]]:  # type: ignore[override]
        """`Landscape.paths`, with atoms that the model has relaxed."""
        return [self._relaxed(hop.path) for hop in self.landscape.hops]

    def _relaxed(self, shifts: torch.Tensor) -> list[Atoms]:
        starts = torch.stack([self.space.encode(shift.numpy()) for shift in shifts])
        return [self.space.atoms(self.space.decode(x)) for x in self._goal.relaxed(starts)[0]]
