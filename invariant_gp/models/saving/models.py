"""Converting models of every family to a header and arrays, and back."""

from typing import Any, Protocol

import numpy as np
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import nn

from invariant_gp.kernels.base import Slopes
from invariant_gp.kernels.conditioned import ConditionedKernel
from invariant_gp.kernels.matern import Units
from invariant_gp.models.baseline import Baseline
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.defaults import Recipe
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.fourier.cores import CoreSums
from invariant_gp.models.fourier.statistics import Statistics
from invariant_gp.models.saving import maps
from invariant_gp.models.saving.archive import Arrays, Header, prefixed, under
from invariant_gp.models.transforms import fixed_standardize
from invariant_gp.representations.crystals import CrystalFeatures
from invariant_gp.representations.fourier import FourierBasis, Tables
from invariant_gp.representations.maps import Column, JointEmbedding
from invariant_gp.representations.pairs import PairFeatures
from invariant_gp.support import plugins
from invariant_gp.symmetry.group import CrystalGroup


class Saveable(Protocol):
    """A model that `save` takes. For an application's model, `_file_kind` names its plugin."""

    _file_kind: str
    metadata: Header


class Mismatch(ValueError):
    """The state is not that of the model which the header describes."""


def describe(model: Saveable) -> tuple[Header, Arrays]:
    """The header and the arrays from which `assemble` rebuilds a model."""
    if not isinstance(model, InvariantGP | FourierGP):
        return plugins.load(f"{model._file_kind} files").describe(model)
    group, arrays = maps.describe_group(model.group)
    header: Header = {"metadata": model.metadata, "group": group}
    header |= {"kernel": model.kernel_name, "nu": str(model.nu)}
    if len(model.outliers):
        header["outliers"] = model.outliers.tolist()
    own, data = _describe_fourier(model) if isinstance(model, FourierGP) else _describe_dense(model)
    return header | own, arrays | prefixed("state", state_of(model)) | prefixed("data", data)


def assemble(header: Header, arrays: Arrays) -> Any:
    """The model, from a file of any format version."""
    group = maps.assemble_group(header["group"], arrays)
    state, data = under("state", arrays), under("data", arrays)
    if (kind := header["model"]) not in ("dense", "fourier"):
        model = plugins.load(f"{kind} files").assemble(header, group, state, data)
    else:
        build = _assemble_dense if kind == "dense" else _assemble_fourier
        check_state(state, state_of(model := build(header, group, state, data)))
        nn.Module.load_state_dict(model.eval(), state, strict=False)
        model.outliers = np.array(header.get("outliers", []), dtype=int)
    model.metadata = header["metadata"]
    return model


def check_state(state: Arrays, expected: Arrays) -> None:
    """Refuse a saved state whose keys differ from those that the model expects."""
    if {name for name in state.keys() ^ expected.keys() if not name.endswith(".spreads")}:
        raise Mismatch("its parameters do not match its header")


def state_of(model: nn.Module) -> Arrays:
    """Raw hyperparameters and precomputed tables: all that is not a constant of the code."""
    state: Arrays = dict(model.named_parameters())
    for prefix, module in model.named_modules():
        if isinstance(module, Tables | Units):
            state |= dict(module.named_buffers(prefix, recurse=False))
    return state


def _describe_fourier(model: FourierGP) -> tuple[Header, Arrays]:
    data = {name: getattr(model, name) for name in Statistics._fields}
    header = {"model": "fourier", "truncated": model.truncated}
    if model.cores is not None:
        header["maps"] = {"cores.nuclei": maps.describe_map(model.cores.nuclei)}
        data |= dict(model.cores.named_buffers("cores", recurse=False))
    return header, data


def _assemble_fourier(header: Header, group: Any, state: Arrays, data: Arrays) -> FourierGP:
    products = FourierBasis.from_tables(**under("products", state))
    statistics, cores = Statistics(*(data[name] for name in Statistics._fields)), None
    for path, entry in header.get("maps", {}).items():
        nuclei = maps.assemble_map(entry, under(path, state), group)
        cores = nuclei, CoreSums(*(data[f"cores.{name}"] for name in CoreSums._fields))
    size = statistics.projections.shape[1]
    model = FourierGP(group, products, statistics, size, float(header["nu"]), cores)
    model.truncated = header["truncated"]
    if model.cores is not None:
        model.cores.residuals = data["cores.residuals"]
    return model


def _describe_dense(model: InvariantGP) -> tuple[Header, Arrays]:
    described = {
        path: maps.describe_map(module)
        for path, module in model.named_modules()
        if isinstance(module, JointEmbedding | PairFeatures) and ".parts." not in path
    }
    n, transform = model.train_targets.shape[-1], model.outcome_transform
    data = {
        "X": model.train_inputs[0].reshape(-1, n, model.input_dim)[0],
        "Y": model.train_targets.reshape(-1, n).T,
        "offset": transform.means,
        "scale": transform.stdvs,
    }
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        data["Yvar"] = model.likelihood.noise.reshape(-1, n).T
    if isinstance(model.covar_module, ConditionedKernel):
        data |= dict(model.covar_module.observed.named_buffers("gradients"))
    header = {"model": "dense", "symmetry_breaking": model.symmetry_breaking, "maps": described}
    if any(isinstance(module, CrystalFeatures) for module in model.modules()):
        header["version"] = 6
    for baseline in (module for module in model.modules() if isinstance(module, Baseline)):
        cheap, arrays = describe(baseline.model)
        header["baseline"] = cheap | {"offset": baseline.offset, "scale": baseline.scale}
        data |= prefixed("baseline", arrays)
    return header, data


def _assemble_dense(
    header: Header, group: CrystalGroup | None, state: Arrays, data: Arrays
) -> InvariantGP:
    read = maps.upgrade_embedding if header["version"] == 1 else maps.assemble_map
    found = [read(entry, under(path, state), group) for path, entry in header["maps"].items()]
    recipe = _recipe(header, group, found)
    if cheap := header.get("baseline"):
        known = assemble(cheap | {"version": header["version"]}, under("baseline", data))
        recipe = recipe._replace(baseline=Baseline(known, cheap["offset"], cheap["scale"]))
    undo = fixed_standardize(data["offset"], data["scale"])
    model = InvariantGP.from_standardized(data["X"], data["Y"], data.get("Yvar"), recipe, undo)
    if observed := under("gradients", data):
        slopes = Slopes(observed["points"], observed["directions"])
        model.condition_prior(slopes, observed["targets"])
    return model


def _recipe(header: Header, group: CrystalGroup | None, found: list[object]) -> Recipe:
    """The kernel's recipe, from the header and the feature maps `found` in a file.

    The orbifold kernel's embedding comes first. Any other embedding holds the further columns.
    """
    embeddings = [module for module in found if isinstance(module, JointEmbedding)]
    if header["kernel"] == "orbifold" and not embeddings:
        raise Mismatch("it describes no embedding")
    embedding = embeddings.pop(0) if header["kernel"] == "orbifold" else None
    further = embeddings[0] if embeddings else embedding
    parts: Any = further.parts if further else []
    widths = [2 * part.spreads[0] for part in parts if isinstance(part, Column)]
    options = {"nu": float(header["nu"]), "symmetry_breaking": header["symmetry_breaking"]}
    pairs = next((module for module in found if isinstance(module, PairFeatures)), None)
    return Recipe(group, embedding, widths, pairs=pairs, **options)
