"""Calculations needed for a given error, with and without forces."""

import numpy as np

import invariant_gp as igp
from benchmarks.common import QUICK, ROOT, publish
from invariant_gp.scoring import scores, split_by_orbit

SEEDS = 1 if QUICK else 10
COUNTS, GOALS = [2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 32, 40, 56], [30, 10, 3, 1]


def main():
    group = igp.CrystalGroup.from_surface(ROOT / "data" / "pt111.vasp")
    table = igp.read_table(ROOT / "data" / "o_on_pt111.csv", group, forces=["fx", "fy"])

    def error(count, seed, kernel, with_forces):
        train, test = split_by_orbit(table.X, group, seed, count)
        forces = table.forces[train] if with_forces else None
        model = igp.fit(table.X[train], table.Y[train], group, kernel=kernel, forces=forces)
        return 1000 * scores(table.Y[test], *model.predict(table.X[test]))["rmse"]

    rows = []
    for kernel in ("orbifold", "spectral"):
        needed = []
        for with_forces in (False, True):
            errors = []
            for count in COUNTS:
                errors.append(
                    np.median([error(count, s, kernel, with_forces) for s in range(SEEDS)])
                )
                if errors[-1] < min(GOALS):
                    break
            needed.append([COUNTS[np.flatnonzero(np.less(errors, goal))[0]] for goal in GOALS])
        rows += [
            [kernel, goal, alone, both, f"{both / alone:.2f}"]
            for goal, alone, both in zip(GOALS, *needed, strict=True)
        ]
    publish("forces", ["Kernel", "RMSE (meV)", "Energies alone", "With forces", "Ratio"], rows)


if __name__ == "__main__":
    main()
