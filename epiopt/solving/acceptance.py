"""The parts of a problem that some methods cannot honour."""

from collections.abc import Iterator, Sequence

from epiopt.dynamics.ledger import END, ledger_for
from epiopt.dynamics.system import System
from epiopt.problem.errors import Refusal
from epiopt.solving.recipe import Recipe


def refuse_features(system: System, recipe: Recipe, unwanted: Sequence[str]) -> None:
    """Raise a Refusal that names the first part of the problem with one of these features."""
    for feature, key, description in _features(system):
        if feature in unwanted:
            cause = f"the recipe '{recipe.name}' cannot honour {description}"
            raise Refusal(cause, "Use --solver auto.", key, system.problem.origin)


def _features(system: System) -> Iterator[tuple[str, str, str]]:
    problem = system.problem
    if problem.time.step:
        yield "step", "time.step", "a difference equation"
    if problem.time.end.free:
        yield "free end", "time.end", "a free end time"
    for name in problem.campaigns:
        yield "campaigns", f"campaigns.{name}", "a campaign at an instant"
    for name, control in problem.controls.items():
        key = f"controls.{name}"
        if control.levels:
            yield "levels", key, "discrete levels"
        if control.free_form:
            yield "free-form", key, "a control without 'every' or 'constant'"
        elif control.lower < control.upper:
            yield "periodic", key, "a control that is constant over periods"
        if control.window or control.max_change:
            yield "limited", key, "a window or a limit on change"
    for name, rule in problem.constraints.items():
        if rule.at_all_times or rule.every:
            yield "paths", f"constraints.{name}", "a constraint that holds at all times or in each period"
    for measure in ledger_for(system, problem.time.end.upper).measures:
        if measure.kind == "persistence":
            yield "persistence", "constraints", "persistence()"
        elif measure.kind in ("starts", "uses"):
            yield "counts", "outcomes", f"{measure.kind}()"
        elif measure.kind == "peak" or measure.last != END:
            yield "inner values", "outcomes", "peak() or at()"
        elif measure.kind == "before" and system.watch_uses_controls[measure.index]:
            yield "inner values", "outcomes", "the final value of a control"
    if system.corners.distances or system.corners.jumps:
        yield "corners", "derivatives", "min, max, abs or a condition on a state or a control"
