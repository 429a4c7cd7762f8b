"""Model files: plain arrays and a JSON header in one zip. docs/files.md describes the format."""

import io
import json
import zipfile
from typing import Any

import numpy as np
import torch
from ase import Atoms
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor, nn

from invariant_gp._arrays import sobol
from invariant_gp._files import PathLike, replacing
from invariant_gp.errors import FileFormatError
from invariant_gp.kernels.base import Slopes
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.statistics import Statistics
from invariant_gp.models.transforms import fixed_standardize
from invariant_gp.representations.embedding import OrbifoldEmbedding
from invariant_gp.representations.fourier import FourierBasis, Tables
from invariant_gp.representations.maps import Column, FourierMap, JointEmbedding
from invariant_gp.symmetry.group import CrystalGroup
from invariant_gp.symmetry.structures import site_kinds

FORMAT, VERSION = "invariant-gp model", 1
MAX_BYTES = 2**32
GROUP_TABLES = "rotations", "translations", "cell"

Arrays = dict[str, Tensor]


def save(model: InvariantGP | FourierGP, path: PathLike) -> None:
    """Write a model, with its group, anchors, hyperparameters and data, to one file, atomically.

    Models with modules or transforms of your own are refused: keep their `state_dict` instead.
    """
    json.dumps(model.metadata)  # fails with its own, clearer message
    try:
        content = _pack(model)
        x = sobol(8, model.input_dim)
        x[:4] = model.train_inputs[0].flatten(0, -2)[0] if isinstance(model, InvariantGP) else 0
        copy = _unpack(io.BytesIO(content)).to(model._like)
        for expected, found in zip(model.predict(x), copy.predict(x), strict=True):
            torch.testing.assert_close(
                found, expected, rtol=1e-5, atol=1e-6 * float(expected.abs().max())
            )
    except Exception as error:  # whatever the format cannot hold fails somewhere on the way back
        raise ValueError(
            "Only models made by `fit`, `minimize` or `InvariantGP`'s own options can be saved. "
            "For custom modules, transforms or batches, use `torch.save(model.state_dict(), path)`."
        ) from error
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: PathLike) -> InvariantGP | FourierGP:
    """Read a model that `save` wrote, in float64. No code in the file is ever run."""
    with open(path, "rb") as file:
        try:
            return _unpack(file)
        except FileFormatError as error:
            raise FileFormatError(f"{path}: {error}") from None
        except Exception as error:  # damage surfaces anywhere from zlib to the group's axioms
            raise FileFormatError(
                f"{path} is damaged or is not a model file ({type(error).__name__}: {error})."
            ) from error


def _pack(model: InvariantGP | FourierGP) -> bytes:
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "metadata": model.metadata}
    header |= {"kernel": model.kernel_name, "nu": str(model.nu), "group": None}
    arrays = _prefixed("state", _state(model.eval()))
    if (group := model.group) is not None:
        header["group"] = {"name": group.name, "number": group.number}
        arrays |= _prefixed("group", {name: getattr(group, name) for name in GROUP_TABLES})
        if (atoms := group.atoms) is not None:
            tables = {
                "numbers": atoms.numbers,
                "positions": atoms.positions,
                "kinds": site_kinds(atoms),
            }
            arrays |= _prefixed(
                "atoms", {name: torch.tensor(table) for name, table in tables.items()}
            )
    if isinstance(model, FourierGP):
        header |= {"model": "fourier", "truncated": model.truncated}
        arrays |= _prefixed("data", {name: getattr(model, name) for name in Statistics._fields})
    else:
        header |= {"model": "dense", "symmetry_breaking": model.symmetry_breaking}
        header["maps"] = _describe_maps(model)
        arrays |= _prefixed("data", _dense_data(model))
    content = io.BytesIO()
    numbers: dict[str, Any] = {name: tensor.numpy(force=True) for name, tensor in arrays.items()}
    np.savez_compressed(content, header=np.array(json.dumps(header)), **numbers)
    return content.getvalue()


def _unpack(file: Any) -> InvariantGP | FourierGP:
    if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_BYTES:
        raise FileFormatError(
            f"it unpacks to more than {MAX_BYTES >> 30} GiB, unlike any model file."
        )
    file.seek(0)
    with np.load(file, allow_pickle=False) as content:
        header = json.loads(content["header"].item())
        if header["format"] != FORMAT:
            raise FileFormatError("not a model file.")
        if header["version"] > VERSION:
            raise FileFormatError(
                f"format version {header['version']} is newer than this release's {VERSION}. "
                "Upgrade invariant-gp."
            )
        arrays = {name: torch.tensor(content[name]) for name in content.files if name != "header"}
    arrays = {name: a.double() if a.is_floating_point() else a for name, a in arrays.items()}
    group, state, data = _group(header, arrays), _under("state", arrays), _under("data", arrays)
    model: InvariantGP | FourierGP
    if header["model"] == "fourier":
        products, size = (
            FourierBasis.from_tables(**_under("products", state)),
            data["projections"].shape[1],
        )
        model = FourierGP(group, products, Statistics(**data), size, float(header["nu"]))
        model.truncated = header["truncated"]
    else:
        model = _dense_model(header, group, state, data)
    if state.keys() != _state(model).keys():
        raise ValueError("its parameters do not match its header")
    nn.Module.load_state_dict(model, state, strict=False)
    model.metadata = header["metadata"]
    return model.eval()


def _state(model: nn.Module) -> Arrays:
    """Raw hyperparameters and precomputed tables: all that is not a constant of the code."""
    state: Arrays = dict(model.named_parameters())
    for prefix, module in model.named_modules():
        if isinstance(module, Tables):
            state |= dict(module.named_buffers(prefix, recurse=False))
    return state


def _group(header: dict[str, Any], arrays: Arrays) -> Any:
    if header["group"] is None:
        return None
    group = CrystalGroup(*(arrays[f"group.{name}"] for name in GROUP_TABLES), **header["group"])
    if atoms := {name: table.numpy() for name, table in _under("atoms", arrays).items()}:
        group.atoms = Atoms(atoms["numbers"], atoms["positions"], pbc=True)
        group.atoms.cell[: group.dim, : group.dim] = group.cell.numpy()
        group.atoms.arrays["site_kinds"] = atoms["kinds"]
    return group


def _describe_maps(model: InvariantGP) -> dict[str, list[dict[str, Any]]]:
    return {
        path: [
            {"start": start, "width": 2 * part.spreads[0]}
            if isinstance(part, Column)
            else {"start": start, "blocks": part.blocks, "copies": part.copies}
            for start, part in zip(module.starts, module.parts, strict=True)
        ]
        for path, module in model.named_modules()
        if isinstance(module, JointEmbedding)
    }


def _dense_data(model: InvariantGP) -> Arrays:
    n, transform = model.train_targets.shape[-1], model.outcome_transform
    data = {"X": model.train_inputs[0].reshape(-1, n, model.input_dim)[0]}
    data |= {
        "Y": model.train_targets.reshape(-1, n).T,
        "offset": transform.means,
        "scale": transform.stdvs,
    }
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        data["Yvar"] = model.likelihood.noise.reshape(-1, n).T
    if isinstance(model.covar_module, ConditionedKernel):
        data |= dict(model.covar_module.observed.named_buffers("gradients"))
    return data


def _dense_model(header: dict[str, Any], group: Any, state: Arrays, data: Arrays) -> InvariantGP:
    embeddings = [
        _embedding(parts, _under(path, state), group) for path, parts in header["maps"].items()
    ]
    model = InvariantGP(
        data["X"],
        data["Y"],
        embeddings[0] if header["kernel"] == "orbifold" else group,
        data.get("Yvar"),
        kernel=header["kernel"],
        nu=float(header["nu"]),
        symmetry_breaking=header["symmetry_breaking"],
    )
    # The data may have grown since these were measured, so they are restored, not derived.
    kernels = [module for module in model.modules() if hasattr(module, "embedding")]
    for kernel, embedding in zip(kernels, embeddings, strict=True):
        kernel.embedding, kernel.base_kernel.spreads = embedding, embedding.spreads
    model.outcome_transform = fixed_standardize(data["offset"], data["scale"])
    model.train_targets = data["Y"].T.reshape(model.train_targets.shape)
    if "Yvar" in data:
        model.likelihood.noise_covar.noise = data["Yvar"].T.reshape(model.train_targets.shape)
    if observed := _under("gradients", data):
        model.condition_prior(
            Slopes(observed["points"], observed["directions"]), observed["targets"]
        )
    return model


def _embedding(parts: list[dict[str, Any]], state: Arrays, group: Any) -> JointEmbedding:
    modules: list[FourierMap | Column] = []
    for i, part in enumerate(parts):
        tables = _under(f"parts.{i}", state)
        if "width" in part:
            modules.append(Column(part["width"]))
            continue
        basis = FourierBasis.from_tables(**_under("basis", tables))
        if "anchors" in tables:
            own = {name: table for name, table in tables.items() if "." not in name}
            modules.append(OrbifoldEmbedding.from_tables(basis=basis, copies=1, group=group, **own))
        else:
            modules.append(FourierMap(basis, tables["weights"], part["blocks"], part["copies"]))
    return JointEmbedding(
        [(part["start"], m) for part, m in zip(parts, modules, strict=True)], group
    )


def _prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    start = f"{prefix}."
    return {
        name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)
    }
