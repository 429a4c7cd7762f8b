"""What a search has found."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase import Atoms
from botorch.utils.multi_objective import is_non_dominated

from invariant_gp.models.dense import InvariantGP
from invariant_gp.optimize.evaluations import Evaluation, require_a_value
from invariant_gp.optimize.goals.base import Goal
from invariant_gp.optimize.goals.choice import goal_for
from invariant_gp.optimize.landscapes.landscape import Landscape
from invariant_gp.optimize.record import Record
from invariant_gp.optimize.search_space import SearchSpace
from invariant_gp.optimize.space import Point
from invariant_gp.support.files import PathLike


class Result:
    """The outcome of `minimize`, `explore` or `Optimizer.result`.

    Attributes:
        x: The best point that was evaluated, in the form that the objective takes. In a flexible
            space it has all forces under `fmax`, unless an unrelaxed structure is clearly lower.
        fun: The value at `x`.
        reference: The energy in eV that adsorption or formation energies count from, or None.
        converged: Whether the `tolerance` was met. Without one, False.
        calls: How often the objective or calculator was called, relaxations included.
        space: The search space. `space.encode(point)` gives the model's inputs.
    """

    def __init__(
        self,
        space: SearchSpace,
        evaluations: Sequence[Evaluation],
        maximize: bool,
        feasible: Callable[[Point], bool] | None,
        *,
        converged: bool = False,
        baseline: Any = None,
        warns: bool = True,
    ) -> None:
        told, sign = space.encoded(evaluations), -1 if maximize else 1
        record = Record(space, told, tuple(evaluations), sign, feasible, baseline=baseline)
        self._adopt(goal_for(record, seed=0), converged)
        if warns:
            self.goal.warn()

    @classmethod
    def of(cls, goal: Goal, converged: bool) -> "Result":
        """The result of a search's last goal."""
        if goal.space._has_own_model:
            return RelaxedResult(goal, converged)
        result = cls.__new__(cls)
        result._adopt(goal, converged)
        goal.warn()
        return result

    def _adopt(self, goal: Goal, converged: bool) -> None:
        record = goal.record
        require_a_value(record.evaluations)
        if not record.has_answer:
            raise RuntimeError(
                f"None of the {len(record.successes)} points with a value is feasible, so there "
                "is no best one. Evaluate a feasible point, or loosen `feasible`."
            )
        self.calls = sum(e.calls for e in record.evaluations)
        self.goal, self.space, self.converged = goal, goal.space, converged
        self.x: Point = self.space.unflatten(goal.best.point.copy())
        self.fun, self.is_explored = goal.best.value, record.explores
        self.reference = record.reference

    def __repr__(self) -> str:
        count = len(self.goal.record.evaluations)
        rigid = ", rigid host" if self.is_rigid else ""
        place = f"x={self.x!r}" if self.space.dim <= 12 else repr(self.space)
        limit = ", lower symmetry not tried" if self.space.untested else ""
        return f"Result({place}, fun={self.fun:.6g}, evaluations={count}{rigid}{limit})"

    @property
    def is_rigid(self) -> bool:
        """Whether the host's atoms were held fixed. A published structure would relax them."""
        return self.space.holds_host

    @property
    def relative_energy(self) -> float:
        """The adsorption or formation energy `fun - reference`, in eV."""
        if self.reference is None:
            raise AttributeError(
                "Give the search a `reference=`: the host's energy plus the guest's."
            )
        return self.fun - self.reference

    @property
    def checks(self) -> list[str]:
        """What the search has tested of its answer, and what it has not, in sentences."""
        return self.goal.checks

    @cached_property
    def atoms(self) -> Atoms:
        """The structure at `x`, as it was calculated and with its results."""
        self._required_method(self.space, "structure", "a space that builds atoms")
        return self.goal.atoms

    @property
    def equivalents(self) -> list[Point]:
        """`x` and its symmetry images in the cell."""
        return self.space.equivalents(self.space.encode(self.x))

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row for each evaluation: the point, `value`, `best` so far, `status` and `error`.

        A space that builds atoms adds the calculator's `calls`. In place of the point, a flexible
        space lists its site, if it has one, and the largest `force`.
        """
        record = self.goal.record
        sign, evaluations = record.sign, record.evaluations
        outcomes = pd.DataFrame({"value": [e.value for e in evaluations]})
        counts = record.allows if record.allows(self.goal.best) else record.is_feasible
        contenders = outcomes["value"].where(
            [counts(e) and record.meets_limits(e) for e in evaluations]
        )
        if self.space._has_best:
            outcomes["best"] = sign * (sign * contenders).cummin().ffill()
        outcomes["status"] = ["ok" if e.ok else "failed" for e in evaluations]
        outcomes["error"] = [e.error for e in evaluations]
        table = self._with_relative(self.space.history(evaluations, outcomes), "value")
        measured = [
            {name: value[()] for name, value in (e.properties or {}).items()} for e in evaluations
        ]
        renamed = {name: f"{name}_property" for name in table}
        return table.join(pd.DataFrame(measured, index=table.index).rename(columns=renamed))

    @property
    def properties(self) -> dict[str, float | np.ndarray]:
        """The named properties at `x`, if the objective returns any."""
        return {name: value[()] for name, value in (self.goal.best.properties or {}).items()}

    @property
    def models(self) -> Mapping[str, InvariantGP]:
        """A model of each named property. An array's outputs are its flattened entries."""
        return self.goal.models

    @cached_property
    def front(self) -> pd.DataFrame:
        """The rows of `history` within the limits that no other beats in all of `pareto`.

        They are sorted by the first of those properties, and have their `atoms` if there are any.
        """
        record = self.goal.record
        if not record.aims.pareto:
            raise AttributeError("A front needs a search with `pareto=`.")
        counted = {
            row: e
            for row, e in enumerate(record.evaluations)
            if record.allows(e) and record.meets_limits(e)
        }
        signs = record.aims.pareto
        listed = [
            [-s * float((e.properties or {})[n]) for n, s in signs.items()]
            for e in counted.values()
        ]
        gains = torch.tensor(listed, dtype=torch.float64).view(-1, len(signs))
        rows = np.array(list(counted), dtype=int)[is_non_dominated(gains).numpy()]
        table = (
            self.history.loc[rows]
            .sort_values("value")
            .drop(columns=["value", "best", "status", "error"])
        )
        points = record.told[table.index.tolist()]
        atoms = self.space.describe(points).get("atoms") if len(table) else None
        return table if atoms is None else table.assign(atoms=atoms.to_numpy())

    @cached_property
    def model(self) -> Any:
        """A model of all values, in the objective's units and with its sign.

        In a flexible space it takes all positions, or `Atoms`; in a flexible stacking, the shift.
        """
        model = self.goal.result_model
        if self.space.energy_unit:
            model.metadata = {"name": "energy", "units": "eV"}
        return model

    @property
    def landscape(self) -> Landscape:
        """The analysis of `model`, which the tables below come from."""
        return self.goal.landscape

    @property
    def minima(self) -> pd.DataFrame:
        """`Landscape.minima`, and whether a calculation has `confirmed` each.

        In a flexible space that calculation has all forces under `fmax`, and is the row's `atoms`.
        A point where only a bound stops the descent is not a minimum, and is not listed. The best
        point is listed if the edge of the `feasible` region stops its descent.
        """
        return self._with_relative(self.goal.minima, "mean")

    @property
    def ranking(self) -> pd.DataFrame:
        """For a `CrystalPool`: the crystals that were not evaluated, with the best `mean` first.

        Each has its `row`, its `formula`, and the `mean` and `std` of its value. With `limits`,
        `chance` is its probability of meeting them, and those below one half come last.
        """
        return self.goal.ranking

    def entries(self, pressure: float | None = None) -> list[Any]:
        """For a `ChemicalSystem`: the calculated phases as pymatgen's `ComputedStructureEntry`.

        Each energy is the cell's enthalpy in eV at a `pressure` in GPa, by default the lowest.
        Between the pressures that were searched it is interpolated.
        """
        return self.goal.entries(pressure)

    @property
    def barriers(self) -> pd.DataFrame:
        """`Landscape.barriers`: the migration barrier of each distinct hop.

        In a flexible space a hop is `confirmed` if its start and its transition state were
        calculated with all forces under `fmax`, and the model's Hessian there has one negative
        eigenvalue. Others are predictions.
        """
        return self.goal.barriers

    @property
    def travel(self) -> pd.DataFrame:
        """`Landscape.travel`: the percolation barrier in one, two and three dimensions."""
        return self.goal.travel

    @property
    def paths(self) -> list[list[Any]]:
        """`Landscape.paths`: each hop's minimum-energy path, as a list of `Atoms`."""
        return self.goal.paths

    @cached_property
    def faults(self) -> pd.DataFrame:
        """For a `Stacking`: the `stable` and `unstable` faults, by `kind`, lowest first.

        `energy` and `std` are in mJ/m², above the slab without a shift.
        """
        return self._required_method(self.landscape.space, "faults", "a Stacking")(self.landscape)

    def write_paths(self, folder: PathLike) -> list[Path]:
        """Write each of the `paths` as `hop-0.extxyz`, and as VASP's `hop-0/00/POSCAR` and so on.

        Files that are there already stay as they are.
        """
        write = self._required_method(self.space, "_write_band", "a space that builds atoms")
        bands = [write(path, Path(folder) / f"hop-{row}") for row, path in enumerate(self.paths)]
        return [written for band in bands for written in band]

    def _with_relative(self, table: pd.DataFrame, total: str) -> pd.DataFrame:
        """With a `reference`, insert the adsorption or formation energy after column `total`."""
        if self.reference is not None:
            table = table.copy()
            place = table.columns.tolist().index(total) + 1
            table.insert(place, self.space.relative_name, table[total] - self.reference)
        return table

    @staticmethod
    def _required_method(space: SearchSpace, method: str, needed: str) -> Any:
        if (found := getattr(space, method, None)) is None:
            raise AttributeError(f"This needs {needed}; the space is a {type(space).__name__}.")
        return found


class RelaxedResult(Result):
    """The `Result` of a flexible search, under the name that it was released with."""

    def __init__(self, goal: Goal, converged: bool) -> None:
        self._adopt(goal, converged)
        goal.warn()
