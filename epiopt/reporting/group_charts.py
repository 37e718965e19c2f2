"""Who gets what: controls and outcomes by group, in forms that stay readable with hundreds of members."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape

import numpy as np

from epiopt.dynamics.plan import sample
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.symbolic import Array
from epiopt.problem.model import family_of
from epiopt.reporting.charts import BASELINE, INK, canvas, tag, text, ticks
from epiopt.reporting.run_charts import time_label
from epiopt.results.record import Table, formatted
from epiopt.results.solution import Run

_COLUMNS = 120
_LABELLED_ROWS = 24
_PALE, _DEEP = np.array([241, 245, 248]), np.array([8, 72, 120])


@dataclass(frozen=True)
class Heatmap:
    title: str
    x_label: str
    span: tuple[float, float]
    members: list[str]
    values: Array  # member, time
    wide: bool = False

    def svg(self) -> str:
        labelled = len(self.members) <= _LABELLED_ROWS
        left = 12 + 6.3 * min(max(map(len, self.members)), 14) if labelled else 24.0
        top, width, row = 46.0, 364 - left, 16.0 if labelled else 260 / len(self.members)
        low, high = min(self.values.min(), 0), self.values.max()
        shades = np.round(20 * (self.values - low) / (high - low or 1)).astype(int)
        parts = [text(self.title, 4, 16, 50, fill=INK, font_size=13, font_weight="bold")]
        parts += [
            tag("rect", x=40 + 5 * shade, y=25, width=5, height=10, fill=_colour(shade))
            for shade in range(21)
        ]
        parts += [text(formatted(low, 3), 35, 34, text_anchor="end"), text(formatted(high, 3), 150, 34)]
        for index, (member, line) in enumerate(zip(self.members, shades, strict=True)):
            edges = np.flatnonzero(np.diff(line, prepend=-1, append=-1)) * 1.0
            y, unit = top + index * row, width / len(line)
            cells = [
                tag(
                    "rect",
                    x=left + a * unit,
                    y=y,
                    width=(b - a) * unit,
                    height=row + 0.1 - labelled,
                    fill=_colour(line[int(a)]),
                )
                for a, b in itertools.pairwise(edges)
            ]
            parts.append(
                tag("g", tag("title", escape(member)) + "".join(cells), shape_rendering="crispEdges")
            )
            parts += [text(member, left - 5, y + 12, 14, text_anchor="end")] * labelled
        bottom = top + row * len(self.members)
        if not labelled:
            turn = f"translate(14 {(top + bottom) / 2:.0f}) rotate(-90)"
            parts.append(
                text(f"{len(self.members)} members, most first", 0, 0, text_anchor="middle", transform=turn)
            )
        for value, label in zip(*ticks(*self.span, 5), strict=True):
            x = left + width * (value - self.span[0]) / (self.span[1] - self.span[0])
            parts += [
                tag("path", d=f"M{x:.1f} {bottom:.1f}v4", stroke=BASELINE),
                text(label, x, bottom + 17, text_anchor="middle"),
            ]
        parts.append(text(self.x_label, left + width / 2, bottom + 33, text_anchor="middle"))
        return canvas(self.title, 380, bottom + 40, "".join(parts))


def by_family(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each indexed family, its members' labels and full names."""
    families: dict[str, dict[str, str]] = {}
    for name in names:
        if name != family_of(name):
            families.setdefault(family_of(name), {})[name[len(family_of(name)) + 1 : -1]] = name
    return families


def heatmaps(replay: Replay) -> list[Heatmap]:
    problem, maps = replay.system.problem, []
    span = (problem.time.start, replay.plan.end)
    times = np.linspace(*span, 2 * _COLUMNS + 1)[1::2]
    for family, members in by_family(problem.controls).items():
        values = np.array([sample(replay.plan[name], times) for name in members.values()])
        order = (
            np.argsort(-values.mean(axis=1), kind="stable")
            if len(members) > _LABELLED_ROWS
            else np.arange(len(members))
        )
        maps.append(
            Heatmap(family, time_label(problem), span, [list(members)[k] for k in order], values[order])
        )
    return maps


def member_tables(run: Run) -> list[Table]:
    """One row a member: its mean control levels, its outcomes, and the price of its own constraints."""
    columns: dict[str, dict[str, float | None]] = {}
    times = np.linspace(run._problem.time.start, run.end_time or 0, 2001)[1::2]
    for family, members in by_family(run.plan).items():
        columns[f"mean {family}"] = {
            label: float(f"{sample(run.plan[name], times).mean():.3g}") for label, name in members.items()
        }
    for family, members in by_family(run.outcomes).items():
        columns[family] = {label: run.outcomes[name] for label, name in members.items()}
        if run.baseline and any(run.baseline.outcomes[name] for name in members.values()):
            columns[f"{family} at baseline"] = {
                label: run.baseline.outcomes[name] for label, name in members.items()
            }
    for family, members in by_family(run.constraints).items():
        columns[f"price of {family}"] = {
            label: run.constraints[name].shadow_price for label, name in members.items()
        }
    tables: dict[tuple[str, ...], list[str]] = {}
    for heading, column in columns.items():
        tables.setdefault(tuple(column), []).append(heading)
    return [
        Table(
            "Who gets what",
            ["member", *headings],
            [[label, *(columns[h][label] for h in headings)] for label in labels],
        ).without_empty_columns()
        for labels, headings in tables.items()
    ]


def _colour(shade: int) -> str:
    return "#" + "".join(f"{int(channel):02x}" for channel in _PALE + (_DEEP - _PALE) * shade / 20)
