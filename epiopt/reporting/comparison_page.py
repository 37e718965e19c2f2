"""The report of a comparison of recipes."""

from itertools import cycle

from epiopt.reporting.charts import PALETTE, Chart, Layer
from epiopt.reporting.page import Report, Section
from epiopt.reporting.run_charts import outline, time_label
from epiopt.results.comparison import Comparison


def report_of(comparison: Comparison) -> Report:
    runs = [run for run in comparison.runs if run.plan and run.end_time is not None]
    label = time_label(comparison._problem) if comparison._problem else "time"
    charts = [
        Chart(
            name,
            label,
            [
                Layer(
                    "line",
                    *outline(run.plan[name], run.end_time or 0),
                    run.recipe,
                    colour,
                    dashed=run.status != "optimal",
                )
                for run, colour in zip(runs, cycle(PALETTE))
            ],
            wide=True,
        )
        for name in list(runs[0].plan if runs else ())[:8]
    ]
    recipes, *reasons = comparison._tables()
    sections = [
        Section(
            "Recipes",
            "Each objective is that of the plan's replay. Seconds include building the model.",
            tables=[recipes],
        ),
        *([Section("The plans, overlaid", "Dashed plans are not proved optimal.", charts)] if charts else []),
        *(Section(table.title, tables=[table]) for table in reasons),
    ]
    return Report(sections, {"comparison": recipes}, {"plans": charts[0]} if charts else {})
