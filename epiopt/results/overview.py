"""The small results of `list`, `new` and `check`."""

from dataclasses import dataclass
from typing import Any

from epiopt.results.record import Provenance, Result, Table, unstored


@dataclass(frozen=True)
class Entry:
    name: str
    title: str


@dataclass(frozen=True)
class Catalogue(Result):
    kind = "list"
    formulations: list[Entry]
    solvers: list[Entry]

    def _headline(self) -> str:
        return "Give a formulation's name wherever a problem file goes, and a recipe's name to --solver."

    def _tables(self) -> list[Table]:
        groups = {"Formulations": self.formulations, "Solver recipes": self.solvers}
        return [
            Table(title, ["name", "what it is"], [[e.name, e.title] for e in rows])
            for title, rows in groups.items()
        ]


@dataclass(frozen=True)
class NewFile(Result):
    kind = "new"
    path: str

    def _headline(self) -> str:
        return f"Wrote {self.path}. Edit it, then run: epiopt check {self.path}"

    def _tables(self) -> list[Table]:
        return []


@dataclass(frozen=True)
class ProblemCheck(Result):
    """What a valid problem holds. An invalid one raises InputError instead."""

    kind = "check"
    states: list[str]
    controls: list[str]
    parameters: dict[str, float | None]
    outcomes: list[str]
    constraints: list[str]
    warnings: list[str]
    provenance: Provenance
    _problem: Any = unstored()

    def _headline(self) -> str:
        return "The problem is valid, and its model runs."

    def _tables(self) -> list[Table]:
        parts = {"states": self.states, "controls": self.controls, "parameters": list(self.parameters)}
        parts |= {"outcomes": self.outcomes, "constraints": self.constraints}
        rows = [
            [part, len(names), ", ".join(names[:12]) + ", ..." * (len(names) > 12)]
            for part, names in parts.items()
        ]
        warnings = Table("Warnings", ["warning"], [[warning] for warning in self.warnings])
        return [Table("Contents", ["part", "count", "names"], rows), *([warnings] if self.warnings else [])]
