"""`invariant-gp fit`."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invariant_gp.cli.arguments import (
    field_from,
    group_from,
    length_unit,
    plane_from,
    table_from,
    words,
)
from invariant_gp.cli.output import Report, group_facts, group_line, picture, progress
from invariant_gp.io.fields import field_format
from invariant_gp.io.tables import split_unit
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.fitting import fit
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.saving import save
from invariant_gp.plotting import plot_model, plot_parity
from invariant_gp.scoring import fit_periodic, scores, split_by_orbit
from invariant_gp.symmetry.group import CrystalGroup

MAX_TEST = 20_000
MAX_PERIODIC, FEW = 1000, 200  # above the first, the dense peer is compared on the second


class Data(NamedTuple):
    X: Tensor
    Y: Tensor
    group: CrystalGroup
    metadata: dict[str, Any]
    std: Tensor | None = None
    forces: Tensor | None = None


def run(args: Namespace) -> Report:
    """Fit and save a model of all the data, and score one of part of it."""
    data = _read(args)
    group, plane = data.group, plane_from(args.plane, data.group)
    train, test = split_by_orbit(data.X, group, args.seed, args.points)
    test, used = test[:MAX_TEST], train if args.points else torch.arange(len(data.X))
    progress(f"Fitting {len(used)} points under {group.name}.")
    model = _fit(data, used, args)
    model.metadata = data.metadata
    output = args.output or Path(f"{args.file.name.removesuffix('.gz')}.igp")
    save(model, output)

    units, spread = data.metadata["units"], float(data.Y.std(correction=0))
    facts = group_facts(group) | {"model": str(output), "kernel": model.kernel_name}
    facts |= {"points": len(used), "units": units, "spread": spread}
    lines = [
        group_line(group),
        f"Model: {model.kernel_name} kernel on {len(used)} points, in {output}",
    ]
    if isinstance(model, FourierGP):
        facts |= {"functions": len(model.basis.eigenvalues), "truncated": model.truncated}
    elif args.symmetry_breaking:
        facts["broken_symmetry_share"] = share = model.broken_symmetry_share()
        lines.append(f"Share of the variance that breaks the symmetry: {share:.3%}")

    trials = _trials(data, model, train, test, args) if len(test) > 1 else {}
    lines.append(
        f"On {len(test)} points of held-out orbits:"
        if trials
        else "Too few orbits to hold some out."
    )
    for key, (count, mean, std) in trials.items():
        facts[key] = found = scores(data.Y[test], mean, std) | {"train": count, "test": len(test)}
        error = f"{found['rmse']:.3g} {units}".strip()
        lines.append(
            f"  {'periodic' if key == 'periodic' else 'invariant':>9} GP, {count:>6} points: "
            f"RMSE {error} ({found['rmse'] / (spread or 1):.3%} of the spread), "
            f"95% intervals cover {found['coverage']:.0%}"
        )
    if args.plot:
        with picture(args.plot, 2 + bool(trials), f"{args.file.name}: {group.name}") as axes:
            further = data.X[:, group.dim :].median(0).values
            for quantity, ax in zip(("mean", "std"), axes, strict=False):
                plot_model(model, quantity, ax, plane=plane, further=further)
            if trials:
                (_, mean, std), label = trials["held_out"], data.metadata["name"]
                label += f" ({units})" * bool(units)
                plot_parity(data.Y[test[:2000]], mean[:2000], std[:2000], axes[2], label=label)
    return Report(facts, lines)


def _trials(
    data: Data, model: InvariantGP | FourierGP, train: Tensor, test: Tensor, args: Namespace
) -> dict[str, tuple[int, Tensor, Tensor]]:
    """For each model to be scored: its number of training points, and its test predictions."""
    progress("Scoring on held-out orbits.")
    few = train if len(train) <= MAX_PERIODIC else train[:FEW]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit to all the data has given them
        models = {"held_out": (train, model if args.points else _fit(data, train, args))}
        if len(few) < len(train):
            models["held_out_few"] = few, _fit(data, few, args)
    trials = {}
    for key, (rows, fitted) in models.items():
        mean, std = fitted.predict(data.X[test])
        # Held-out values hold noise as well, so their intervals must.
        noise = fitted.noise_std if data.std is None else data.std[test]
        trials[key] = len(rows), mean, std.hypot(noise)
    periodic = fit_periodic(data.X[few], data.Y[few], data.group.dim)
    return trials | {"periodic": (len(few), *periodic(data.X[test]))}


def _read(args: Namespace) -> Data:
    if field_format(args.file):
        field = field_from(args.file, args)
        name = "density" if field.units.startswith("e/") else "value"
        metadata = {"name": name, "units": field.units, "length_unit": length_unit(args.file, args)}
        return Data(field.X, field.Y, field.group, metadata)
    if args.group is None:
        raise ValueError(
            f"{args.file} holds no grid of a known format. If it is a table, give its --group: "
            "a symbol with its --cell, or a structure file."
        )
    group = group_from(args.group, args)
    table = table_from(
        args.file,
        group,
        args,
        value=args.value,
        std=args.std,
        forces=words(args.forces),
        further=words(args.further),
        values="optional" if args.skip_pending else "required",
    )
    if args.skip_pending:
        progress(f"Leaving out {len(table.pending)} pending and {len(table.failed)} failed rows.")
    name, units = split_unit(table.value_name)
    metadata = {"name": name, "units": units, "length_unit": length_unit(args.group, args)}
    further = {"further": table.columns[group.dim :]}
    return Data(table.X, table.Y, group, metadata | further, table.std, table.forces)


def _fit(data: Data, rows: Tensor, args: Namespace) -> InvariantGP | FourierGP:
    return fit(
        data.X[rows],
        data.Y[rows],
        data.group,
        kernel=args.kernel,
        noise_variance=None if data.std is None else data.std[rows] ** 2,
        forces=None if data.forces is None else data.forces[rows],
        symmetry_breaking=args.symmetry_breaking,
        max_functions=args.max_functions,
    )
