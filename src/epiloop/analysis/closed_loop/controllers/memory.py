"""The numbers in the memory of a rule in Python, each by its path, so that they can serve as a state vector."""

import copy
import math
import numbers
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

Path = tuple[Hashable, ...]

# A sequence is counted from its end, where a rule appends to it, and only so far back.
_MOST_ITEMS = 64


def numbers_in(memory: object) -> dict[Path, Any]:
    found: dict[Path, Any] = {}
    _mapped(memory, found.setdefault, ())
    return found


def with_numbers(memory: Any, values: Mapping[Path, float]) -> Any:
    """A copy, with `values` in their places."""
    return _mapped(memory, values.get, ())


def _mapped(item: Any, change: Callable[[Path, Any], Any], path: Path) -> Any:
    if isinstance(item, numbers.Real):
        return change(path, item) if math.isfinite(item) else item
    if isinstance(item, np.ndarray) and item.dtype.kind == "f":
        array = item.copy()
        for at in range(-min(array.size, _MOST_ITEMS), 0):
            array.flat[at] = _mapped(array.flat[at], change, (*path, at))
        return array
    if isinstance(item, tuple):
        items = _mapped(list(item), change, path)
        return type(item)(*items) if hasattr(item, "_fields") else tuple(items)
    if isinstance(item, dict | list | deque):
        keys = list(item)[-_MOST_ITEMS:] if isinstance(item, dict) else range(-len(item), 0)[-_MOST_ITEMS:]
        duplicate = copy.copy(item)
        for key in keys:
            duplicate[key] = _mapped(item[key], change, (*path, key))
        return duplicate
    if isinstance(item, ModuleType | type):
        return item
    if getattr(item, "__dict__", None) and (instance := copy.copy(item)) is not item:
        vars(instance).update(_mapped(vars(item), change, path))
        return instance
    return copy.deepcopy(item)
