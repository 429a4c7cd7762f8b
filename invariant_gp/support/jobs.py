"""The code that runs on a worker. It imports little, so that workers start quickly."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms


class ReturnError(ValueError):
    """The objective ran, but returned something that the search cannot use in full."""


class Outcome(NamedTuple):
    """The result or error of one evaluation, in a form that any executor can send back."""

    returned: Any = None
    error: str = ""
    calls: int = 1


def attempt(objective: Callable[[object], object], argument: object) -> Outcome:
    """Call the objective and catch its errors, so that any other error is the executor's."""
    try:
        returned = objective(argument)
    except Exception as error:
        return Outcome(error=describe(error))
    return returned if isinstance(returned, Outcome) else Outcome(without_graphs(returned))


def describe(error: BaseException) -> str:
    """An error's type and text."""
    return f"{type(error).__name__}: {error}"


def without_graphs(value: object) -> Any:
    """A copy of nested containers, with NumPy arrays for tensors and NaN for masked entries."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data)
    if hasattr(value, "detach"):
        return value.detach().cpu().double().numpy()
    if isinstance(value, Mapping):
        return {name: without_graphs(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [without_graphs(part) for part in value]
    return value


def is_calculator(objective: object) -> bool:
    """Whether this is an ASE calculator, and not a function, a class or `Atoms`."""
    return hasattr(objective, "get_potential_energy") and not isinstance(objective, type | Atoms)


def as_properties(returned: Mapping) -> dict[str, np.ndarray]:
    """An objective's named numbers and arrays. Other entries are dropped with a warning."""
    properties = {}
    for name, value in without_graphs(returned).items():
        try:
            if np.iscomplexobj(value):
                raise TypeError
            properties[str(name)] = np.array(np.nan if value is None else value, dtype=float)
        except (TypeError, ValueError):
            logging.getLogger("invariant_gp").warning(
                "The property %r is not real-valued, so it is left out.", name
            )
    return properties


def named(value: Any) -> Any:
    """A pandas Series of several named entries as a dict, and anything else as it is."""
    is_series = hasattr(value, "to_dict") and getattr(value, "ndim", 0) == 1
    has_names = is_series and len(value) > 1 and all(isinstance(key, str) for key in value.index)
    if has_names and not value.index.is_unique:
        raise ValueError(f"Each property needs a name of its own; got {list(value.index)}.")
    return value.to_dict() if has_names else value
