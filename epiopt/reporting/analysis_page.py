"""The report of an analysis: equilibria, their branches, threshold curves and a phase portrait."""

import math
from typing import Any

import numpy as np

from epiopt.reporting.charts import BASELINE, INK, LIMIT, PLAN, Chart, Layer
from epiopt.reporting.page import Report, Section
from epiopt.reporting.run_page import model_sections
from epiopt.results.analysis import Analysis, Continuation, Portrait, ThresholdCurves
from epiopt.results.record import Table

_MOST_BARS = 12


def report_of(analysis: Analysis) -> Report:
    tables = {table.title: table for table in analysis._tables()}
    figures: dict[str, Chart] = {}
    if analysis.portrait:
        figures["portrait"] = _portrait(analysis, analysis.portrait)
    if ranked := list((analysis.elasticities or analysis.endemic_elasticities).items())[:_MOST_BARS]:
        bars = Layer(
            "spans", [0] * len(ranked), list(range(len(ranked))), other=[value for _, value in ranked]
        )
        subject = "R₀" if analysis.elasticities else "the endemic level"
        figures["elasticities"] = Chart(
            f"Elasticity of {subject}",
            "per cent for 1% more",
            [bars],
            wide=True,
            categories=[name for name, _ in ranked],
        )
    files = {title.lower().replace(" ", "-"): table for title, table in tables.items() if title != "Notes"}
    if (continuation := analysis.continuation) and continuation.branches:
        states = list(continuation.branches[0].states)
        figures["branches"] = _branches(continuation, (analysis.infected or states)[0])
        rows = [
            [k, *row[:-1], "stable" if row[-1] else "unstable"]
            for k, b in enumerate(continuation.branches, 1)
            for row in zip(b.values, *b.states.values(), b.stable, strict=True)
        ]
        files["branches"] = Table("branches", ["branch", continuation.parameter, *states, "stability"], rows)
    if continuation and analysis.threshold_curves:
        figures["threshold-curves"] = _curves(continuation.parameter, analysis.threshold_curves)

    def section(title: str, *drawn: str, also: str = "") -> Section:
        return Section(
            title,
            "",
            [figures[name] for name in drawn if name in figures],
            [tables[name] for name in (title, also) if name in tables],
        )

    sections = [
        section("Notes"),
        section("Equilibria", "portrait"),
        section("Thresholds", "branches", "threshold-curves", also="End of bistability"),
        section("Controls"),
        section("Elasticities", "elasticities"),
    ]
    return Report(
        [s for s in sections if s.figures or s.tables] + model_sections(analysis._problem), files, figures
    )


def _portrait(analysis: Analysis, portrait: Portrait) -> Chart:
    across, upward = portrait.axes
    own, *others = portrait.paths
    layers = [Layer("line", x, y, "from other starts", "#c3cad1") for x, y in others]
    layers += [
        Layer("points", [p[0][0] for p in others], [p[1][0] for p in others], "where they start", "#c3cad1"),
        Layer("line", own[0], own[1], "from the file's start", PLAN),
    ]
    for stability, colour, hollow in (
        ("stable", INK, False),
        ("unstable", LIMIT, True),
        ("neutral", INK, True),
    ):
        if found := [e.states for e in analysis.equilibria if e.stability == stability]:
            layers.append(
                Layer(
                    "points",
                    [s[across] for s in found],
                    [s[upward] for s in found],
                    f"{stability} equilibrium",
                    colour,
                    hollow,
                )
            )
    return Chart("Phase portrait", across, layers, upward, wide=True)


def _axis(values: Any, low: float, high: float) -> tuple[Any, bool]:
    logged = low > 0 and high > 20 * low
    return (np.log10(values) if logged else values), logged


def _branches(continuation: Continuation, state: str) -> Chart:
    layers = []
    for branch in continuation.branches:
        values, stable = _axis(branch.values, *continuation.range)[0], np.array(branch.stable)
        for side, name, colour in ((True, "stable", PLAN), (False, "unstable", LIMIT)):
            shown = (stable == side) | np.append(stable[1:] == side, False)
            layers += [
                Layer("line", values, np.where(shown, branch.states[state], np.nan), name, colour, not side)
            ] * bool(shown.any())
    marks = continuation.thresholds
    places, logged = _axis([mark.value for mark in marks], *continuation.range)
    layers += [
        Layer(
            "points",
            places,
            [mark.states[state] for mark in marks],
            "threshold",
            INK,
            labels=[f"{mark.value:.6g}" for mark in marks],
        )
    ] * bool(marks)
    return Chart(
        f"Equilibria as {continuation.parameter} changes",
        continuation.parameter,
        layers,
        state,
        wide=True,
        log_x=logged,
    )


def _curves(first: str, curves: ThresholdCurves) -> Chart:
    values, logged = _axis(curves.values, curves.values[0], curves.values[-1])
    most = max(map(len, curves.thresholds))
    layers = [
        Layer(
            "line", values, [row[k] if k < len(row) else math.nan for row in curves.thresholds], "threshold"
        )
        for k in range(most)
    ]
    heights = [height for row in curves.thresholds for height in row]
    for cusp in _axis(curves.cusps, curves.values[0], curves.values[-1])[0]:
        layers.append(
            Layer(
                "line",
                [cusp, cusp],
                [min(heights), max(heights)],
                "end of bistability",
                BASELINE,
                dashed=True,
            )
        )
    return Chart(
        f"Thresholds in {first} at each {curves.parameter}",
        curves.parameter,
        layers or [Layer("line", values, values * np.array(np.nan))],
        first,
        wide=True,
        log_x=logged,
    )
