"""The table of a chemical system's phases: how far from stable each is, and at which pressures."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from ase.geometry import cell_to_cellpar
from ase.units import GPa
from scipy.interpolate import CubicHermiteSpline
from torch import Tensor

from invariant_gp.atomistic.goals.isobar import FINAL_STEPS, Isobar
from invariant_gp.atomistic.potential.hull import Hull
from invariant_gp.atomistic.spaces.system import SAME_PHASE_DISTANCE, SYMPREC
from invariant_gp.symmetry.detection import symmetry_dataset

# In the table, a phase that is only predicted comes before the hull's confirmed phases only if it
# lies this many standard deviations below the hull.
RANKING_DEVIATIONS = 2.0
VOLUME_TOLERANCE = 0.025  # relative; relaxations that end in one soft valley differ by less
PRESSURE_STEPS = 400  # intervals into which a range is cut, to find where each phase is stable
ROUNDING_ERROR = 1e-9  # a height in eV per atom, or a difference in GPa, that counts as zero
LATTICE_COLUMNS = ["a", "b", "c", "alpha", "beta", "gamma"]
COLUMNS = ["symmetry", "number", "wyckoff", "size", "volume", "formula", "mean", "std", "confirmed"]
COLUMNS += ["formation_energy", "above_hull", "above_hull_std", *LATTICE_COLUMNS, "pressure"]


class PhaseDiagram:
    """The phases at each searched pressure, and their enthalpies between those.

    Attributes:
        states: A row for each phase at each pressure. Those of one phase share its `phase`.
    """

    def __init__(self, isobars: list[Isobar]) -> None:
        self.space, self.is_complete = isobars[0].space, isobars[0].hull.is_complete
        tables, count = [_phases_at(isobar) for isobar in isobars], 0
        for table in tables:
            table["phase"] = count + table.index
            count += len(table)
        for (lower, upper), isobar in zip(pairwise(tables), isobars[1:], strict=True):
            _match_phases(lower, upper, isobar)
        self.states = pd.concat(tables, ignore_index=True)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each phase at the pressure where it is nearest to the hull, nearest first."""
        states = self.states.assign(above_hull=self._final_heights)
        upper_bounds = states["above_hull"] + RANKING_DEVIATIONS * states["std"]
        is_in_doubt = ~states["confirmed"] & (upper_bounds > 0)
        ranks_after_hull = is_in_doubt & ~states["is_vertex"] & states["hull_is_confirmed"]
        heights = states["above_hull"].mask(ranks_after_hull, states["above_hull"].clip(lower=0))
        ranked = states.assign(rank=heights, yields=ranks_after_hull)
        nearest = ranked.sort_values("rank", kind="stable")
        most_reliable = nearest.sort_values(["is_vertex", "confirmed"], ascending=False)
        phases = most_reliable.drop_duplicates("phase")
        phases = phases.sort_values(["rank", "yields", "shares", "pressure", "mean"])
        stable = [self._stable_pressures.get(phase, []) for phase in phases["phase"]]
        table = phases[COLUMNS].assign(stable_pressures=stable, atoms=phases["atoms"])
        return table.reset_index(drop=True)

    @property
    def _final_heights(self) -> pd.Series:
        """The heights above the hull. In a range, confirmed states use the interpolated hull."""
        heights = self.states["above_hull"].copy()
        if self.is_complete and len(self.pressures) > 1:
            confirmed = self.states[self.states["confirmed"]]
            steps = self.pressures.searchsorted(confirmed["pressure"])
            columns = pd.Index(self.calculated["phase"]).get_indexer(confirmed["phase"])
            heights[confirmed.index] = self.heights.numpy()[steps, columns].round(9) + 0.0
        return heights

    @cached_property
    def calculated(self) -> pd.DataFrame:
        """The first state of each phase that is confirmed, or is on the hull, at some pressure."""
        states = self.states
        return states[states["confirmed"] | states["is_vertex"]].drop_duplicates("phase")

    @cached_property
    def pressures(self) -> np.ndarray:
        """Closely spaced pressures in GPa over the range, with those that were searched."""
        searched = self.states["pressure"].unique()
        return np.union1d(np.linspace(searched[0], searched[-1], PRESSURE_STEPS + 1), searched)

    def enthalpies(self, pressures: np.ndarray) -> Tensor:
        """`P x m` enthalpies of the `calculated` phases in eV per atom, at `P` pressures in GPa.

        Between a phase's reliable states, its enthalpy is the cubic with the slopes `dH/dp = v`.
        Beyond them, the last structure is held fixed, which gives an upper bound.
        """
        columns = []
        for phase in self.calculated["phase"]:
            own = self.states[self.states["phase"] == phase].dropna(subset="reliable_mean")
            known, means, slopes = own["pressure"], own["reliable_mean"], own["slope"]
            inside, curve = pressures.clip(known.min(), known.max()), means.iloc[0]
            if len(own) > 1:
                curve = CubicHermiteSpline(known, means, slopes)(inside)
            columns.append(curve + (pressures - inside) * np.interp(inside, known, slopes))
        return torch.tensor(np.column_stack(columns))

    @cached_property
    def heights(self) -> Tensor:
        """`P x m`: the `calculated` phases' heights above their hull, at the `pressures`."""
        shares = torch.tensor(self.calculated["shares"].tolist(), dtype=torch.float64)
        return torch.stack([h - Hull(shares, h)(shares) for h in self.enthalpies(self.pressures)])

    @cached_property
    def _stable_pressures(self) -> dict[int, list[tuple[float, float]]]:
        """For each calculated phase, the ranges in GPa over which it is on the hull."""
        if not self.is_complete:
            return {}
        if len(self.pressures) == 1:
            stable = self.states["phase"][self.states["is_vertex"]]
            return {phase: [(self.pressures.item(),) * 2] for phase in stable}
        middles = ((self.pressures[1:] + self.pressures[:-1]) / 2).round(2)
        edges, ranges = np.r_[self.pressures[0], middles, self.pressures[-1]], {}
        for phase, heights in zip(self.calculated["phase"], self.heights.numpy().T, strict=True):
            changes = np.diff(heights < ROUNDING_ERROR, prepend=False, append=False)
            ranges[phase] = list(map(tuple, edges[changes].reshape(-1, 2).tolist()))
        return ranges

    def entries(self, pressure: float | None) -> list[Any]:
        """The `calculated` phases as pymatgen's entries, with their cells' enthalpies in eV."""
        try:
            from pymatgen.entries.computed_entries import ComputedStructureEntry
            from pymatgen.io.ase import AseAtomsAdaptor
        except ImportError:
            raise ImportError("Entries need pymatgen: pip install pymatgen") from None
        low, high = self.pressures[[0, -1]]
        pressure = float(low if pressure is None else pressure)
        if not low - ROUNDING_ERROR <= pressure <= high + ROUNDING_ERROR:
            raise ValueError(f"The search covers {low:g} to {high:g} GPa; got {pressure:g}.")
        entries, enthalpies = [], self.enthalpies(np.array([pressure]))[0].tolist()
        for phase, enthalpy in zip(self.calculated["phase"], enthalpies, strict=True):
            own = self.states[self.states["phase"] == phase]
            state = own.iloc[(own["pressure"] - pressure).abs().argmin()]
            structure = AseAtomsAdaptor.get_structure(state["atoms"])
            data = {"symmetry": state["symmetry"], "pressure": pressure}
            entries.append(ComputedStructureEntry(structure, enthalpy * len(structure), data=data))
        return entries


@torch.no_grad()
def _phases_at(isobar: Isobar) -> pd.DataFrame:
    """The calculations on the hull, and the other phases that calculations relax to on the model.

    A phase that a calculation confirms has that calculation's structure and enthalpy.
    """
    space, record, vertices = isobar.space, isobar.record, isobar.hull.vertices
    others = isobar.phases(isobar.relaxed(isobar.distinct_calculations, 2 * FINAL_STEPS))
    stable = isobar.descend(record.points[vertices], 2 * FINAL_STEPS)
    # At one pressure, the minimum that an unrelaxed calculation is heading for gets its own row.
    listed = stable if len(space._pressures) > 1 else record.points[vertices]
    others = others[(space.distance(others, listed) >= SAME_PHASE_DISTANCE).all(1)]
    others = others[record.are_feasible(others)]
    rows = torch.cat([vertices, isobar.confirming_calculations(others)])
    minima = torch.cat([stable, others])
    points = record.points[rows].where(rows[:, None] >= 0, minima)
    points = torch.stack(list(map(space.symmetrised, points)))
    table = space.table(points).join(space.describe(points))
    table = table.assign(**_energy_columns(isobar, rows, points, minima))
    cells = [symmetry_dataset(atoms, SYMPREC).std_lattice for atoms in table["atoms"]]
    table[LATTICE_COLUMNS] = list(map(cell_to_cellpar, cells))
    table["shares"] = list(map(tuple, space._shares(points).tolist()))
    table["pressure"], table["point"] = round(isobar.pressure / GPa, 9), list(minima.numpy())
    table["row"] = rows.numpy()
    return _without_repeats(table, isobar.tolerance / 2)


def _energy_columns(
    isobar: Isobar, rows: Tensor, points: Tensor, minima: Tensor
) -> dict[str, np.ndarray]:
    """The table's energy columns for `m` phases, of which those on the hull come first.

    Each phase has its calculation in `rows` (or -1), its listed structure in `points`, and the
    model's minimum in `minima`.
    """
    hull, shares, predicted = isobar.hull, isobar.space._shares(points), isobar.enthalpy(minima)
    means = isobar.values[rows].where(rows >= 0, predicted)
    is_vertex = torch.arange(len(rows)) < len(hull.vertices)
    is_confirmed = (rows >= 0) & isobar.is_relaxed[rows]
    # A calculation is also uncertain by what its phase may still gain as it relaxes.
    deviations = isobar.deviations(minima)
    errors = deviations.hypot(means - predicted)
    weights = hull.weights(shares)[:, hull.vertices]
    unknown = 0.0 if hull.is_complete else torch.nan
    # For interpolation in pressure, a precise prediction is better than an unrelaxed calculation.
    is_sure = ~is_confirmed & (deviations < isobar.tolerance) & (len(isobar.space._pressures) > 1)
    reliable = predicted.where(is_sure, means.where(rows >= 0, torch.nan))
    columns = {
        "reliable_mean": reliable,
        "slope": GPa * isobar.space.volumes(minima.where(is_sure[:, None], points)),
        "mean": means,
        "std": isobar.deviations(points),
        "confirmed": is_confirmed,
        "formation_energy": isobar.formation(shares, means),
        "above_hull": (means - hull(shares)).masked_fill(is_vertex, 0) + unknown,
        "above_hull_std": errors.hypot(weights @ errors[is_vertex] * ~is_vertex) + unknown,
        "is_vertex": is_vertex,
        "hull_is_confirmed": weights @ (~is_confirmed[is_vertex]).double() < ROUNDING_ERROR,
    }
    return {name: column.numpy() for name, column in columns.items()}


def _without_repeats(table: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """Keep the most reliable of rows that agree in formula, group, size, enthalpy and volume."""
    table, keys = table.sort_values("mean"), ["formula", "number", "size"]
    alike = table.groupby(keys)
    is_repeat = (alike["mean"].diff() < tolerance) & (
        alike["volume"].diff().abs() < table["volume"] * VOLUME_TOLERANCE
    )
    table["valley"] = (~is_repeat).groupby([table[key] for key in keys]).cumsum()
    most_reliable = table.sort_values(["is_vertex", "confirmed"], ascending=False)
    return most_reliable.drop_duplicates([*keys, "valley"]).reset_index(drop=True)


def _match_phases(lower: pd.DataFrame, upper: pd.DataFrame, isobar: Isobar) -> None:
    """Match the phases of two pressures.

    An `upper` row takes the `phase` of a `lower` row of its group and size that relaxes into it.
    """
    before, after = (torch.tensor(np.stack(table["point"].tolist())) for table in (lower, upper))
    gaps = isobar.space.distance(isobar.descend(before, 2 * FINAL_STEPS), after).numpy()
    rows = lower["row"].to_numpy()[:, None]
    gaps[(rows == upper["row"].to_numpy()) & (rows >= 0)] = 0  # one calculation stands for both
    for key in ("number", "size"):
        gaps[lower[key].to_numpy()[:, None] != upper[key].to_numpy()] = np.inf
    # Each of the two minima may be off by `SAME_PHASE_DISTANCE`.
    while gaps.min() < 2 * SAME_PHASE_DISTANCE:
        row, column = divmod(int(gaps.argmin()), len(upper))
        upper.loc[column, "phase"] = lower["phase"][row]
        gaps[row] = gaps[:, column] = np.inf
