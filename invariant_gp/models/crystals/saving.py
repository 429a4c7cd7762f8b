"""Saving and loading a `CrystalGP`: each property's hyperparameters, orbits and values."""

from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from invariant_gp.kernels.crystal import OrbitCovariance
from invariant_gp.models.crystals.model import CrystalGP
from invariant_gp.models.crystals.process import Process
from invariant_gp.models.saving.archive import Arrays, Header, prefixed, under
from invariant_gp.representations.orbits import Orbits

TENSOR_FIELDS = [
    field.name for field in fields(Process) if field.name not in ("kernel", "crystals")
]


def describe(model: CrystalGP) -> tuple[Header, Arrays]:
    """The header and the arrays that a model file holds for this model."""
    header = {"model": "crystals", "version": 9, "metadata": model.metadata, "group": None}
    header |= {"outputs": model.num_outputs, "outliers": model.outliers.tolist()}
    data = dict(zip(("mean", "std"), model.cross_validated, strict=True))
    # The properties share most crystals, so the features are stored once and indexed by each.
    listed = [process.crystals.features for process in model._processes]
    data["features"], places = torch.cat(listed).unique(dim=0, return_inverse=True)
    places = places.split([len(features) for features in listed])
    for output, process in enumerate(model._processes):
        data |= prefixed(str(output), {name: getattr(process, name) for name in TENSOR_FIELDS})
        data |= prefixed(
            f"{output}.crystals", process.crystals._replace(features=places[output])._asdict()
        )
        data |= prefixed(f"{output}.kernel", process.kernel.state_dict())
    return header, prefixed("data", data)


def assemble(header: Header, group: None, state: Arrays, data: Arrays) -> CrystalGP:
    """Rebuild the model from the header and the arrays that `describe` gave."""
    parts = [under(str(output), data) for output in range(header["outputs"])]
    model = CrystalGP([_process(part, data["features"]) for part in parts])
    model.cross_validated = data["mean"], data["std"]
    model.outliers = np.array(header["outliers"], dtype=int)
    return model


def _process(arrays: Arrays, features: Tensor) -> Process:
    crystals = Orbits(**under("crystals", arrays))
    crystals = crystals._replace(features=features[crystals.features])
    kernel = OrbitCovariance(crystals).requires_grad_(False)
    kernel.load_state_dict(under("kernel", arrays))
    return Process(kernel, crystals=crystals, **{name: arrays[name] for name in TENSOR_FIELDS})
