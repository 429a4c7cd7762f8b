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
from invariant_gp.models.validation import fit_periodic, scores, split_by_orbit
from invariant_gp.plotting import plot_model, plot_parity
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
    """Fit part of the data to score the model, then all of it to save."""
    data = _read(args)
    X, Y, group = data[:3]
    plane = plane_from(args.plane, group)
    train, test = split_by_orbit(X, group, args.seed, args.points)
    test, used = test[:MAX_TEST], train if args.points else torch.arange(len(X))
    progress(f"Fitting {len(used)} points under {group.name}.")
    model = _fit(data, used, args)
    model.metadata = data.metadata
    output = args.output or Path(f"{args.file.name.removesuffix('.gz')}.igp")
    save(model, output)
    facts = group_facts(group) | {"points": len(used), "kernel": model.kernel_name}
    facts |= {"units": data.metadata["units"], "spread": float(Y.std(correction=0))}
    lines = [
        group_line(group),
        f"Model: {model.kernel_name} kernel on {len(used)} points, in {output}",
    ]
    if isinstance(model, FourierGP):
        facts |= {"functions": len(model.basis.eigenvalues), "truncated": model.truncated}
    elif args.symmetry_breaking:
        facts["broken_symmetry_share"] = share = model.broken_symmetry_share()
        lines.append(f"Share of the variance that breaks the symmetry: {share:.3%}")

    parity = None
    if len(test) < 2:
        lines.append("There are too few distinct orbits to hold some out.")
    else:
        progress("Scoring on held-out orbits.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the fit above has given them
            scored = model if args.points else _fit(data, train, args)
            predicted = _predict_observed(scored, data, test)
            rows = {"held_out": ("invariant GP", train, predicted)}
            few = train if len(train) <= MAX_PERIODIC else train[:FEW]
            if len(few) < len(train):
                small = _predict_observed(_fit(data, few, args), data, test)
                rows["held_out_few"] = "invariant GP", few, small
            rows["periodic"] = "periodic GP", few, fit_periodic(X[few], Y[few], group.dim)(X[test])
        lines.append(f"On {len(test)} points of held-out orbits:")
        for key, (name, trained, moments) in rows.items():
            facts[key] = found = scores(Y[test], *moments) | {
                "train": len(trained),
                "test": len(test),
            }
            lines.append(
                f"  {name:<12} from {len(trained):>6} points: RMSE {found['rmse']:.3g} "
                f"{facts['units']} ({found['rmse'] / (facts['spread'] or 1):.3%} of the spread), "
                f"95% intervals cover {found['coverage']:.0%}"
            )
        parity = [values[:2000] for values in (Y[test], *predicted)]
    if args.plot:
        with picture(args.plot, 2 + bool(parity), f"{args.file.name}: {group.name}") as axes:
            further = X[:, group.dim :].median(0).values
            for quantity, ax in zip(("mean", "std"), axes, strict=False):
                plot_model(model, quantity, ax, plane=plane, further=further)
            if parity:
                name, units = data.metadata["name"], data.metadata["units"]
                plot_parity(*parity, ax=axes[2], label=f"{name} ({units})" if units else name)
    return Report(facts | {"model": str(output)}, lines)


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


def _predict_observed(
    model: InvariantGP | FourierGP, data: Data, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """Held-out values hold noise as well, so their intervals must."""
    mean, std = model.predict(data.X[rows])
    return mean, std.hypot(model.noise_std if data.std is None else data.std[rows])
