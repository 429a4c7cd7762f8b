"""`fit`, `predict` and `suggest` for a table of crystals."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

import invariant_gp as igp
from invariant_gp.cli import output
from invariant_gp.cli.arguments import words
from invariant_gp.cli.options import Report
from invariant_gp.io.columns import Columns, key
from invariant_gp.io.crystals import numbers_of
from invariant_gp.io.sheets import Sheet
from invariant_gp.io.tables import write_table
from invariant_gp.structures.conversion import formula_of
from invariant_gp.support.arrays import Z_95

# The columns that identify a row, and do not hold a property.
ID_COLUMNS = "file", "block", "path", "id", "material_id", "mpid", "jid", "name", "label", "index"
POINTS_HINT = "If your rows are positions in one unit cell, give their --group."
MAX_PANELS = 4  # parity plots side by side, one per property; further properties are not drawn
# The options that only points in a cell can use.
POINT_OPTIONS = ["cell", "surface", "component", "coordinates", "forces", "further", "points", "at"]
POINT_OPTIONS += [
    "kernel",
    "symmetry_breaking",
    "max_functions",
    "plane",
    "grid",
    "bound",
    "append",
]


def fit(args: Namespace) -> Report:
    """Fit the rows that have values, and report the cross-validated errors."""
    table = _read(args.file, args)
    Y = _columns(table, args.value, args.file)
    variances = None if args.std is None else _columns(table, args.std, args.file) ** 2
    has_value = Y.notna().any(axis=1)
    output.progress(f"Fitting {has_value.sum()} crystals; {(~has_value).sum()} have no value.")
    Y, noise = Y[has_value], None if variances is None else variances[has_value]
    model = igp.fit(table["atoms"][has_value], Y, noise_variance=noise, robust=args.robust)
    model.outliers = Y.index.to_numpy()[model.outliers]
    path = args.output or Path(f"{args.file.resolve().name.removesuffix('.gz')}.igp")
    igp.save(model, path)

    means, stds = (part.numpy().reshape(Y.shape) for part in model.cross_validated)
    stds = stds if noise is None else np.sqrt(stds**2 + noise.to_numpy())
    is_scored = np.isfinite(means) & ~Y.index.isin(model.outliers)[:, None]
    trials = {
        name: (Y[name].to_numpy()[rows], mean[rows], std[rows])
        for name, mean, std, rows in zip(Y, means.T, stds.T, is_scored.T, strict=True)
    }
    scores = {name: _scores(*trial) for name, trial in trials.items()}
    if args.plot:
        panels = min(len(trials), MAX_PANELS)
        with output.picture(args.plot, panels, f"{args.file.name}: cross-validation") as axes:
            for (name, trial), ax in zip(trials.items(), axes, strict=False):
                igp.plotting.plot_parity(*trial, ax, label=name)
    facts = {"model": str(path), "crystals": len(Y), "outliers": model.outliers.tolist()}
    lines = [f"Model: crystal kernel on {len(Y)} crystals, in {path}"]
    for name, score in scores.items():
        lines.append(
            f"{name}: cross-validated MAE {score['mae']:.3g} and RMSE {score['rmse']:.3g}, against "
            f"{score['mae_of_mean']:.3g} and {score['rmse_of_mean']:.3g} for the mean. The 95% "
            f"intervals contain {score['coverage']:.0%} of the values."
        )
    return Report(facts | {"cross_validation": scores}, lines)


def _scores(truth: np.ndarray, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    """The model's errors and coverage, and the errors of predicting the other rows' mean."""
    errors = np.abs(truth - mean)
    errors_of_mean = np.abs(truth - truth.mean()) * len(truth) / max(len(truth) - 1, 1)
    scores = {"mae": errors.mean(), "rmse": np.sqrt(np.mean(errors**2))}
    scores |= {
        "mae_of_mean": errors_of_mean.mean(),
        "rmse_of_mean": np.sqrt(np.mean(errors_of_mean**2)),
    }
    return scores | {"coverage": np.mean(errors <= Z_95 * std)}


def predict(model: Any, sources: list[Path], args: Namespace) -> Report:
    """Predict the mean and standard deviation for each structure in the sources."""
    if args.plot or not sources:
        raise ValueError(
            "A model of crystals takes structure files, folders or tables, and no --grid or --plot."
        )
    if args.output and args.output.suffix.lower() != ".csv":
        raise ValueError(f"Predictions go to a .csv file; got {args.output}.")
    table = _read(sources, args)
    means, stds = (part.numpy().reshape(len(table), -1) for part in model.predict(table["atoms"]))
    results, names = _identifiers(table), model.metadata.get("names", range(model.num_outputs))
    for name, mean, std in zip(names, means.T, stds.T, strict=True):
        prefix = f"{name}_" if model.num_outputs > 1 else ""
        results[f"{prefix}mean"], results[f"{prefix}std"] = mean, std
    if not args.output:
        return Report({"written": []}, table=results)
    write_table(results, args.output)
    return Report({"written": [str(args.output)]}, [f"Wrote {args.output}."])


def suggest(args: Namespace) -> Report:
    """The rows without a value that are most worth calculating, with their predictions."""
    if args.plot:
        raise ValueError(f"suggest has no --plot for a table of crystals. {POINTS_HINT}")
    table = _read(args.table, args)
    (name, values), *others = _columns(table, args.value, args.table).items()
    if others:
        raise ValueError("suggest takes one --value. For several, see `pareto` in Python.")
    has_failed = table.index.isin(table.attrs["failed"].get(name, []))
    known = np.flatnonzero(values.notna())
    counts = {"results": len(known), "failed": int(has_failed.sum())}
    counts["candidates"] = len(table) - sum(counts.values())
    output.progress(", ".join(f"{count} {kind}" for kind, count in counts.items()) + ".")
    pool = igp.CrystalPool(list(table["atoms"]))
    optimizer = igp.Optimizer(pool, seed=args.seed, maximize=args.maximize)
    model = None
    if len(known) > 1:
        model = igp.fit(pool, values, robust=args.robust)
        has_failed[model.outliers] = True
    for row in np.flatnonzero(values.notna() | has_failed):
        optimizer.tell(row, None if has_failed[row] else values.iloc[row])
    rows: list[int] = []
    while len(rows) < args.count and not optimizer.is_finished:
        rows.append(optimizer.ask().info["row"])
    if not rows:
        raise ValueError(f"No crystal is left to suggest. Add some that have no {name!r}.")
    results = _identifiers(table.iloc[rows])
    if model is not None:
        results["mean"], results["std"] = (part.numpy() for part in model.predict(pool.X[rows]))
    return Report(counts, table=results)


def _read(source: Path | list[Path], args: Namespace) -> pd.DataFrame:
    given = [name for name in POINT_OPTIONS if getattr(args, name, None)]
    if given:
        flag = "slice" if given[0] == "plane" else given[0].replace("_", "-")
        raise ValueError(f"--{flag} does not apply to a table of crystals. {POINTS_HINT}")
    options = {name: getattr(args, name) for name in ("column", "sheet", "skip_unreadable")}
    return igp.read_crystals(source, **options)


def _columns(table: pd.DataFrame, wanted: str | None, path: Path) -> pd.DataFrame:
    """The numbers in the columns that an option names; or else in the only column of numbers."""
    columns = Columns(Sheet(path, table.drop(columns="atoms"), True))
    if wanted is None:
        numeric = [name for name in columns.names if is_numeric_dtype(table[name])]
        names = [name for name in numeric if key(name) not in ID_COLUMNS]
        if len(names) != 1:
            raise columns.error("say which column holds the property, with --value.")
    else:
        names = [columns.take(name) for name in ([wanted] if wanted in table else words(wanted))]
    return pd.DataFrame({name: numbers_of(table[name], path) for name in names}, dtype=float)


def _identifiers(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that identify each row: its number, any names and its formula."""
    names = table[[name for name in table if key(name) in ID_COLUMNS]].fillna("")
    names = names.assign(formula=list(map(formula_of, table["atoms"])))
    return names.rename_axis("row").reset_index()
