"""Checks on the numbers that public functions are given."""

import math
import numbers
from typing import Any

from epiloop.errors import InputError


def require(name: str, value: Any, least: float, most: float = math.inf, whole: bool = False) -> None:
    # The test against the abstract class is slow.
    is_number = type(value) in (int, float) or (
        isinstance(value, numbers.Real) and not isinstance(value, bool)
    )
    if not (is_number and least <= value <= min(most, 2**63 - 1)) or (whole and value != int(value)):
        wanted = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError("U001", f"{name} must be a {'whole ' * whole}number, {wanted}, not {value!r}")
