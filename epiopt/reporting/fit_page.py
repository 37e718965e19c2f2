"""The report of a fit, and the problem file that it leaves."""

import tomli_w

from epiopt.reporting.charts import INK, Chart, Layer
from epiopt.reporting.page import Report, Section
from epiopt.reporting.run_charts import time_label
from epiopt.results.fit import Fit
from epiopt.results.record import Table


def report_of(fit: Fit) -> Report:
    label = time_label(fit._problem) if fit._problem else "time"
    charts = [
        Chart(
            f"{name}: {s.model}" if s.model != name else name,
            label,
            [
                Layer("line", s.times, s.fitted, "fitted"),
                Layer("points", s.times, s.observed, "observed", INK, True),
            ],
            wide=len(fit.series) == 1,
        )
        for name, s in list(fit.series.items())[:24]
    ]
    summary = fit._tables()
    pairs = Table(
        "Correlations",
        ["", *fit.correlations],
        [[name, *(v and round(v, 3) for v in row.values())] for name, row in fit.correlations.items()],
    )
    sections = [
        *(Section(table.title, tables=[table]) for table in summary[2:]),
        Section(
            "Estimates",
            "fitted.toml holds them, ready to solve.",
            tables=[*summary[:2], *[pairs] * (len(pairs.rows) > 1)],
        ),
        Section("Fit against data", figures=charts),
    ]
    rows = [
        [name, *values]
        for name, s in fit.series.items()
        for values in zip(s.times, s.observed, s.fitted, strict=True)
    ]
    tables = {"estimates": summary[0], "fit": Table("fit", ["series", "time", "observed", "fitted"], rows)}
    tables["samples"] = Table(
        "samples", list(fit.samples), [list(row) for row in zip(*fit.samples.values(), strict=True)]
    )
    texts = {}
    if fit._problem:
        texts["fitted.toml"] = tomli_w.dumps(
            {**fit._problem.document, **({"uncertainty": {"samples": "samples.csv"}} if fit.samples else {})}
        )
    return Report(sections, tables, {"fit": charts[0]}, texts)
