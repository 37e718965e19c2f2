"""Typed access to the values of a document, with errors that name the key."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from epiopt.problem.errors import InputError, located, shown, suggest
from epiopt.problem.expressions import Expression, Number
from epiopt.problem.parser import parse


def table(
    value: Any, key: str, allowed: Collection[str] | None = None, required: Collection[str] = ()
) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        example = f"Its keys are: {', '.join(allowed)}." if allowed else "Write one 'name = value' a line."
        raise InputError(f"must be a table, not {shown(value)}", example, key)
    for name in value:
        if not isinstance(name, str):
            raise InputError(f"the key {shown(name)} is not text", "Put it in quotes.", key)
        if allowed is not None and name not in allowed:
            raise InputError("unknown key", suggest(name, allowed), f"{key}.{name}".lstrip("."))
    for name in required:
        if name not in value:
            raise InputError(f"'{name}' is missing", "Add it.", key)
    return value


def items(value: Any, key: str) -> Sequence[Any]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"must be a list of one or more values, not {shown(value)}", "Write [a, b].", key)
    return value


def text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"must be text, not {shown(value)}", "Put it in quotes.", key)
    return value


def flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {shown(value)}", "Write it without quotes.", key)
    return value


def choice(value: Any, key: str, choices: Collection[str], kind: str) -> str:
    if text(value, key) not in choices:
        raise InputError(f"unknown {kind} {shown(value)}", suggest(value, choices), key)
    return str(value)


def one_of(entry: Mapping[str, Any], key: str, first: str, second: str) -> str:
    if (first in entry) == (second in entry):
        cause = f"has both '{first}' and '{second}'" if first in entry else f"needs '{first}' or '{second}'"
        raise InputError(cause, "Give exactly one of them.", key)
    return first if first in entry else second


def expression(value: Any, key: str) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, str):
        with located(key):
            return parse(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"must be a number, not {shown(value)}", "Give one, or a formula in quotes.", key)
    try:
        number = float(value)
    except OverflowError:
        raise InputError("is too large a number", "Use a larger unit.", key) from None
    if math.isnan(number):
        raise InputError("is NaN, which is not a number", "Give a finite value.", key)
    return Number(number)


def count(value: Any, key: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"is {shown(value)}", f"Give a whole number from {least:,} to {most:,}.", key)
    return int(value)
