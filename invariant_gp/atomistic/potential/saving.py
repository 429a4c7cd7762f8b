"""The learned potential in a model file."""

import math

import torch
from torch import nn

from invariant_gp.atomistic.potential.cells import AnyCell, AnyComposition, FixedCell, StrainedCell
from invariant_gp.atomistic.potential.environments import Environments
from invariant_gp.atomistic.potential.features import PointFeatures, upgrade_tables
from invariant_gp.atomistic.potential.model import AtomicGP
from invariant_gp.atomistic.potential.training import model_class
from invariant_gp.models.saving import maps, models
from invariant_gp.models.saving.archive import Arrays, Header, prefixed, under

FEATURES = "covar_module.features"
# Before format 8, the class of the features said which map from points to crystals they had.
FORMER_CLASSES = {
    "Environments": "FixedCell",
    "StrainedEnvironments": "StrainedCell",
    "PeriodicEnvironments": "AnyCell",
}
maps.MAPS += [PointFeatures, Environments, FixedCell, StrainedCell, AnyCell, AnyComposition]


def describe(model: AtomicGP) -> tuple[Header, Arrays]:
    """The header and the arrays: the features' tables, the variances and the data."""
    header: Header = {"model": "atomic", "metadata": model.metadata, "group": None}
    header["version"] = 10 if isinstance(model.features.crystals, AnyComposition) else 8
    header["maps"] = {FEATURES: maps.describe_map(model.features)}
    X, energies = model.train_inputs[0], model.train_targets + model.outcome_transform.means[0]
    unknown = len(X) - len(model.gradients)
    gradients = nn.functional.pad(model.gradients, (0, 0, 0, unknown), value=math.nan)
    data = {"X": X, "Y": energies, "gradients": gradients}
    if model.baseline is not None:
        header["baseline"], arrays = describe(model.baseline)
        data |= prefixed("baseline", arrays)
    return header, prefixed("state", _state(model)) | prefixed("data", data)


def assemble(header: Header, group: None, state: Arrays, data: Arrays) -> AtomicGP:
    """The inverse of `describe`."""
    entry = header["maps"][FEATURES]
    if entry["class"] in FORMER_CLASSES:
        entry = _upgraded(entry)
        # Such a file names no elements. Negative atomic numbers stand in, and match no real atom.
        upgrade_tables(state, f"{FEATURES}.", torch.arange(-len(state[f"{FEATURES}.channels"]), 0))
    features = maps.assemble_map(entry, under(FEATURES, state), group)
    cheap = header.get("baseline") and models.assemble(header["baseline"], under("baseline", data))
    model = model_class(features)(data["X"], data["Y"], data["gradients"], features, cheap)
    models.check_state(state, _state(model))
    model.load_state_dict(state)
    return model


def _upgraded(entry: Header) -> Header:
    """Convert a description of the features from a model format before 8 to the current one."""
    parts, kind = dict(entry["parts"]), FORMER_CLASSES[entry["class"]]
    parts["crystals"] = {"class": kind, "options": {}, "parts": {}}
    parts["environments"] = {
        "class": "Environments",
        "options": entry["options"] | {"per_atom": kind == "AnyCell"},
        "parts": {"radial": parts.pop("radial")},
    }
    return {"class": "PointFeatures", "options": {}, "parts": parts}


def _state(model: AtomicGP) -> Arrays:
    variances, noises = model.log_variances.split([6, 2])
    tables = prefixed(FEATURES, models.state_of(model.features))
    return tables | {"covar_module.raw_variances": variances, "raw_noise": noises}
