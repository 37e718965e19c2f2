"""Recipes: named choices of method, back end, options and fallbacks, read from small files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epiopt.problem import fields
from epiopt.problem.bundled import locate
from epiopt.problem.errors import InputError, located, shown
from epiopt.problem.reading import read_toml

_DIRECT = ("ipopt", "nelder-mead", "conjugate-gradient")
# The back ends that each method can use; the first is its default.
METHODS = {
    "collocation": ("ipopt",),
    "multiple-shooting": ("ipopt",),
    "single-shooting": _DIRECT,
    "euler": _DIRECT,
    "decomposition": ("ipopt",),
    "linear": ("highs",),
    "pyomo": ("ipopt",),
    "pontryagin": ("scipy",),
}
HIGHEST_DEGREE = 9
_COUNTS = {"starts": (1, 100), "intervals": (1, 20_000), "degree": (1, HIGHEST_DEGREE)}


@dataclass(frozen=True)
class Recipe:
    name: str
    description: str = ""
    method: str = "collocation"
    backend: str = "ipopt"
    starts: int = 3
    intervals: int = 0  # the least number in the first mesh; 0 leaves it to the problem
    degree: int = 3
    refine: bool = True
    arcs: bool = False
    correct: bool = True
    separate: bool = False  # whether a large problem that falls into parts is first solved part by part
    newton: bool = False  # whether Newton's method on the decisions alone is tried before IPOPT
    fallbacks: tuple[str, ...] = ()  # tried in turn until a plan is proved optimal
    options: Mapping[str, Any] = field(default_factory=dict)


def load_recipe(name: str | Path) -> Recipe:
    path = locate(name, "solvers")
    flags, chains = ("refine", "arcs", "correct", "separate", "newton"), ("fallbacks",)
    with located(source=str(name)):
        allowed = ("format", "description", "method", "backend", "options", *_COUNTS, *flags, *chains)
        entry = fields.table(read_toml(path), "", allowed, required=("method",))
        if entry.get("format", 1) != 1:
            raise InputError(f"format {shown(entry['format'])} is not known", "Write format = 1.", "format")
        method = fields.choice(entry["method"], "method", METHODS, "method")
        backend = fields.choice(
            entry.get("backend", METHODS[method][0]), "backend", METHODS[method], "back end"
        )
        settings: dict[str, Any] = {key: fields.flag(entry[key], key) for key in flags if key in entry}
        settings |= {key: fields.count(entry[key], key, *_COUNTS[key]) for key in _COUNTS if key in entry}
        for key in chains:
            names = (
                [fields.text(other, key) for other in fields.items(entry[key], key)] if entry.get(key) else []
            )
            # A recipe's own folder comes before the bundled recipes.
            settings[key] = tuple(str(path.parent / n) if (path.parent / n).is_file() else n for n in names)
        options = dict(fields.table(entry.get("options", {}), "options"))
        for key, value in options.items():
            if not isinstance(value, int | float | str):
                raise InputError("must be a number or text", "Give one value.", f"options.{key}")
        description = fields.text(entry.get("description", ""), "description")
    return Recipe(path.stem, description, method, backend, options=options, **settings)
