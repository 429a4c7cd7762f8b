"""Numbers as Fortran, C and scripts print them."""

import ast
import math
import operator
import re
from typing import Any

import numpy as np

MAX_VALUE = 1e100  # the largest magnitude accepted, so that a product of three cannot overflow
OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
MIN_DIGITS = 3  # values with no more digits than this are taken as exact, such as counts or a mask


def floats(text: bytes) -> np.ndarray | None:
    """All the numbers in a text; None if it holds anything else, or any is not finite."""
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError:
        # Fortran writes D for E, drops the E before three digits, and lets columns touch.
        text = text.upper().replace(b"D", b"E").replace(b",", b" ")
        text = re.sub(rb"(?<=\d)([+-]\d{3})(?![\d.])", rb"E\1", text)
        try:
            values = np.array(re.sub(rb"(?<=[\d.])-", b" -", text).split(), dtype=float)
        except ValueError:
            return None
    return values if (np.abs(values) < MAX_VALUE).all() else None


def arithmetic(text: str, **variables: float) -> float:
    """The value of a Fortran number, or of an expression such as `1/3` or `3^(-1/2)`."""

    def value(node: Any) -> float:
        if isinstance(node, ast.BinOp):
            return OPERATORS[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.UnaryOp):
            return OPERATORS[type(node.op)](value(node.operand))
        return variables[node.id] if isinstance(node, ast.Name) else float(node.value)

    python = text.lower().replace("d", "e").replace("^", "**")
    python = re.sub(r"(?<![\d.])0+(?=\d)", "", python)  # Python refuses leading zeros
    try:
        return value(ast.parse(python, mode="eval").body)
    except (SyntaxError, LookupError, AttributeError, TypeError, ArithmeticError, ValueError):
        raise ValueError(f"{text!r} is not a number, nor arithmetic on numbers") from None


def printed_step(values: np.ndarray) -> float:
    """The place value of the last printed digit of the largest values; 0 if they seem exact."""
    sample = np.abs(values.ravel()[:: 1 + values.size // 5000])
    sample = sample[sample > sample.max() / 10]
    if not len(sample):
        return 0.0
    exponents = np.floor(np.log10(sample))

    def are_whole(scaled: np.ndarray) -> bool:
        return bool(np.abs(scaled - scaled.round()).max() < 1e-14 * scaled.max())

    for digits in range(1, 11):
        step = 10.0 ** (exponents.max() + 1 - digits)
        if are_whole(sample / step) or are_whole(sample / 10.0 ** (exponents + 1 - digits)):
            return step if digits > MIN_DIGITS or step <= 10.0**-MIN_DIGITS else 0.0
    return 0.0
