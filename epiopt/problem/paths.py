"""Prescribed paths: states that must meet a target at the end of every period."""

from collections.abc import Mapping
from typing import Any

from epiopt.problem import fields
from epiopt.problem.entries import LABELS, read_period
from epiopt.problem.errors import InputError
from epiopt.problem.expressions import Name, call, written
from epiopt.problem.model import Constraint, Path, Time
from epiopt.problem.scope import Kind, Scope


def path_constraint(state: str, path: Path) -> Constraint:
    left, right = call("final", Name(state)), call("final", path.target)
    text = f"{state} == {written(path.target)} at the end of each period"
    return Constraint(left, "==", right, text, at_all_times=False, every=path.every)


def read_path(value: Any, key: str, states: Mapping[str, Any], scope: Scope, time: Time) -> Path:
    fields.choice(key.removeprefix("paths."), key, states, "state")
    entry = fields.table(value, key, ("target", "every", *LABELS), required=("target", "every"))
    target = fields.expression(entry["target"], f"{key}.target")
    scope.require_running(target, f"{key}.target")
    for kind, name in scope.parts(target).items():
        if kind not in (Kind.CONSTANT, Kind.SCHEDULED):
            hint = "Use only t, parameters and series."
            raise InputError(f"must be known in advance, but '{name}' is not", hint, f"{key}.target")
    return Path(target, read_period(entry["every"], f"{key}.every", scope, time.span))
