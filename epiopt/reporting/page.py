"""What a report is made of, and its rendering as one self-contained page."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epiopt.results.record import Result, Table, formatted


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figures: list[Any] = field(default_factory=list)  # anything with `svg()` and `wide`
    tables: list[Table] = field(default_factory=list)
    folded: bool = False


@dataclass(frozen=True)
class Choice:
    """One of several views among which the reader chooses."""

    label: str
    budget: float
    sections: list[Section]


@dataclass(frozen=True)
class Report:
    sections: list[Section]
    tables: dict[str, Table] = field(default_factory=dict)  # written as CSV, by file name
    figures: dict[str, Any] = field(default_factory=dict)  # written as SVG and PNG
    texts: dict[str, str] = field(default_factory=dict)
    key_figures: list[tuple[str, str, str]] = field(default_factory=list)  # label, value, remark
    choices: list[Choice] = field(default_factory=list)  # shown after the first section
    chosen: int = 0
    workbook: str = ""  # the name of a workbook that holds all the tables


def render(result: Result, report: Report) -> str:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["formatted"] = formatted
    headline, message = result._headline(), getattr(result, "message", "")
    return environment.get_template("report.html").render(
        report=report,
        headline=headline,
        status=getattr(result, "status", ""),
        message="" if message == headline else message,
        problem=getattr(result, "_problem", None),
        provenance=getattr(result, "provenance", None),
    )
