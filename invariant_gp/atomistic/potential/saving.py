"""The learned potential in a model file."""

import math

from torch import nn

from invariant_gp.atomistic.potential.environments import Environments
from invariant_gp.atomistic.potential.model import AtomicGP
from invariant_gp.atomistic.potential.periodic import PeriodicEnvironments
from invariant_gp.atomistic.potential.strained import StrainedEnvironments
from invariant_gp.atomistic.potential.training import model_class
from invariant_gp.models.saving import maps, models
from invariant_gp.models.saving.archive import Arrays, Header, prefixed, under

FEATURES = "covar_module.features"
# The first format that holds each.
VERSIONS = {Environments: 3, StrainedEnvironments: 4, PeriodicEnvironments: 7}
maps.MAPS += VERSIONS


def describe(model: AtomicGP) -> tuple[Header, Arrays]:
    """The header and the arrays: the features' tables, the variances and the data."""
    header: Header = {"model": "atomic", "metadata": model.metadata, "group": None}
    header["version"] = VERSIONS[type(model.features)]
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
    features = maps.assemble_map(header["maps"][FEATURES], under(FEATURES, state), group)
    cheap = header.get("baseline") and models.assemble(header["baseline"], under("baseline", data))
    model = model_class(features)(data["X"], data["Y"], data["gradients"], features, cheap)
    models.check_state(state, _state(model))
    model.load_state_dict(state)
    return model


def _state(model: AtomicGP) -> Arrays:
    variances, noises = model.log_variances.split([6, 2])
    tables = prefixed(FEATURES, models.state_of(model.features))
    return tables | {"covar_module.raw_variances": variances, "raw_noise": noises}
