"""What each elementwise operation of the graph computes. A test is 1 when true and 0 when false."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def _test(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    # A test on NaN is NaN, not false: otherwise where() would hide a failed computation.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


NUMPY: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erfc": np.vectorize(math.erfc, otypes=[float]),
    "finite": lambda value: 1.0 * np.isfinite(value),
    "<": _test(np.less),
    "<=": _test(np.less_equal),
    "==": _test(np.equal),
    "!=": _test(np.not_equal),
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
}

TESTS = ("<", "<=", "==", "!=")
# Operations whose result jumps, and those that bend or stop being defined where their arguments meet or reach zero.
JUMPS = (*TESTS, "floor", "lookup")
KINKS = ("min", "max", "abs", "sqrt", "log")
