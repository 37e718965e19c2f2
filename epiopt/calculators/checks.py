"""Checks on the calculators' inputs."""

from numbers import Real
from typing import Any

from epiopt.problem.errors import InputError, shown


def amount(value: Any, key: str, positive: bool = False) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 <= float(value) < 1e100
        or (positive and float(value) < 1e-100)
    ):
        raise InputError(
            f"is {shown(value)}", f"Give a finite number {'above 0' if positive else 'of 0 or more'}.", key
        )
    return float(value)


def share(value: Any, key: str) -> float:
    if amount(value, key) > 1:
        raise InputError(
            f"the share {value:g} is above 1", "Give a share from 0 to 1, such as 0.8 for 80%.", key
        )
    return float(value)


def whole(value: Any, key: str) -> int:
    if amount(value, key) != round(value):
        raise InputError(f"{value:g} is not a whole number", "Give a count.", key)
    return round(value)
