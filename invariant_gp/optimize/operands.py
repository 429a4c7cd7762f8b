"""Tensors that a user's loss can combine with NumPy arrays, lists and pandas Series."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

ARITHMETIC = "add", "sub", "mul", "truediv", "pow", "matmul"
COMPARISONS = "lt", "le", "gt", "ge"


class Operand(Tensor):
    """A tensor whose operators take an array on either side. NumPy would try to convert it."""

    __pandas_priority__ = 5000  # above a Series' priority, so pandas defers to this class


def _by_position(entries: Any) -> np.ndarray:
    """The entries as a plain array. It raises if that would lose a mask or a Series' labels."""
    if np.ma.is_masked(entries):
        raise ValueError("an array has masked entries. Fill them in, and give them a weight of 0")
    if isinstance(entries, pd.Series) and not entries.index.equals(pd.RangeIndex(len(entries))):
        raise ValueError(
            "a Series has labels, which properties lack. Put it in the property's order, and give "
            "its `.to_numpy()`"
        )
    return np.array(entries)


def _taking_arrays(operator: Callable[[Tensor, Any], Tensor]) -> Callable[[Tensor, Any], Tensor]:
    def apply(self: Tensor, other: Any) -> Tensor:
        if isinstance(other, np.ndarray | pd.Series | list | tuple):
            other = torch.from_numpy(_by_position(other))
            other = other.to(torch.promote_types(other.dtype, self.dtype))
        return operator(self, other)

    return apply


for name in (*ARITHMETIC, *(f"r{name}" for name in ARITHMETIC), *COMPARISONS):
    setattr(Operand, f"__{name}__", _taking_arrays(getattr(Tensor, f"__{name}__")))
