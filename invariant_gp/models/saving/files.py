"""`save` and `load`."""

import io
from typing import Any

import torch
from botorch.models.transforms import Standardize

from invariant_gp.errors import FileFormatError
from invariant_gp.models.base import Predictor
from invariant_gp.models.dense import InvariantGP
from invariant_gp.models.dense.posterior import ConditionedGP
from invariant_gp.models.fourier import FourierGP
from invariant_gp.models.saving.archive import pack, unpack
from invariant_gp.models.saving.models import Mismatch, Saveable, assemble, describe
from invariant_gp.models.transforms import FixedScale
from invariant_gp.support.arrays import sobol
from invariant_gp.support.files import PathLike, replacing
from invariant_gp.support.isolation import with_autograd


@with_autograd()
def save(model: Saveable, path: PathLike) -> None:
    """Write a model, with its group, anchors, hyperparameters and data, to one file, atomically.

    Models with modules or transforms of your own are refused: keep their `state_dict` instead.
    """
    if isinstance(model, ConditionedGP | FourierGP) and not model.batch_shape:
        content = _verified(model)
    elif not isinstance(model, Predictor) and getattr(model, "_file_kind", None):
        content = pack(*describe(model))
    else:
        raise _unsupported("is a batch of models, or of another class")
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _verified(model: ConditionedGP | FourierGP) -> bytes:
    """The bytes of a model's file, after checking that they load as the same model."""
    if isinstance(model, InvariantGP) and not _has_default_transforms(model):
        raise _unsupported("has transforms of its own")
    content = pack(*describe(model.eval()))
    try:
        copy = assemble(*unpack(io.BytesIO(content)))
    except Mismatch:
        raise _unsupported("has modules of its own") from None
    if not _predict_alike(model, copy.to(model._like)):
        raise _unsupported("would predict differently once loaded")
    return content


@with_autograd()
def load(path: PathLike) -> Any:
    """Read a model that `save` wrote, in float64. No code in the file is ever run."""
    with open(path, "rb") as file:
        try:
            return assemble(*unpack(file))
        except FileFormatError as error:
            raise FileFormatError(f"{path}: {error}") from None
        except Exception as error:  # damage surfaces anywhere from zlib to the group's axioms
            raise FileFormatError(
                f"{path} is damaged or is not a model file ({type(error).__name__}: {error})."
            ) from error


def _has_default_transforms(model: InvariantGP) -> bool:
    standardizes = type(getattr(model, "outcome_transform", None)) in (Standardize, FixedScale)
    return standardizes and not hasattr(model, "input_transform")


def _predict_alike(model: ConditionedGP | FourierGP, copy: ConditionedGP | FourierGP) -> bool:
    x = sobol(8, model.input_dim).to(model._like)
    # Stay near the data, where every column makes sense.
    if isinstance(model, ConditionedGP):
        x = model.train_inputs[0].flatten(0, -2)[0] + x * torch.linspace(0, 0.3, 8)[:, None].to(x)
    pairs = zip(copy.predict(x), model.predict(x), strict=True)
    return all(torch.allclose(a, b, rtol=1e-5, atol=1e-6 * float(b.abs().max())) for a, b in pairs)


def _unsupported(reason: str) -> ValueError:
    return ValueError(
        f"This model {reason}. Only those made by `fit`, `minimize` or `InvariantGP`'s own options "
        "can be saved. For others, use `torch.save(model.state_dict(), path)`."
    )
