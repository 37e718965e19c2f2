"""What each command does."""

import json
import re
import sys
import tomllib
import unicodedata
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import epiopt
from epiopt.cli import terminal
from epiopt.cli.arguments import IMPACT_FLAGS, RISK_FLAGS
from epiopt.cli.scaffold import write_new
from epiopt.problem.bundled import bundled
from epiopt.problem.data import read_parameters
from epiopt.problem.errors import InputError, shown
from epiopt.problem.model import Problem
from epiopt.problem.reading import read_toml
from epiopt.reporting.output import check_folder, write_report
from epiopt.results.overview import Catalogue, Entry
from epiopt.results.record import Result

Progress = Callable[[str], None]
_SOLVING = ("solver", "tolerance", "time_limit", "seed")
_EXIT_STATUS = {"infeasible": 3, "failed": 4}


def run(arguments: Namespace) -> int:
    folder = Path(arguments.out).expanduser() if arguments.out else None
    if folder:
        check_folder(folder)
    with terminal.progress() as progress:
        result = _COMMANDS[arguments.command](arguments, progress)
    try:
        if folder and arguments.command != "new":
            # A plan cut short by Ctrl-C must not replace one that was finished.
            cut_short = result._interrupted and (folder / "result.json").exists()
            written = write_report(result, folder / "interrupted" if cut_short else folder)
        else:
            written = None
    finally:
        if arguments.json:
            print(json.dumps(result.to_dict(), indent=1, allow_nan=False))
        else:
            terminal.show(result)
    if written:
        print(terminal.printable(f"Report: {written}"), file=sys.stderr if arguments.json else sys.stdout)
    return _EXIT_STATUS.get(getattr(result, "status", ""), 0)


def _pairs(texts: list[str], flag: str) -> dict[str, Any]:
    pairs = {}
    for text in texts:
        name, equals, value = (part.strip() for part in unicodedata.normalize("NFC", text).partition("="))
        if not (name and equals and value):
            raise InputError(f"{shown(text)} is not NAME=VALUE", f"Write it as {flag} name=0.5.", flag)
        pairs[name] = _value(value)
    return pairs


def _value(text: str) -> Any:
    """A number, list or table as TOML writes it; anything else is an expression."""
    for read in (lambda: tomllib.loads(f"value = {text}")["value"], lambda: float(text)):
        try:
            return read()
        except (ValueError, RecursionError):
            continue
    return text


def _ranges(texts: list[str], flag: str) -> dict[str, Any]:
    ranges = {}
    for text in texts:
        name, _, ends = unicodedata.normalize("NFC", text).partition("=")
        if ends and ends.count(":") != 1:
            raise InputError(f"{shown(text)} is not NAME=LOW:HIGH", f"Write it as {flag} beta=0:5.", flag)
        ranges[name.strip()] = tuple(map(_value, ends.split(":"))) if ends else None
    return ranges


def _problem(arguments: Namespace) -> Problem:
    overrides = _pairs(arguments.set, "--set")
    if arguments.parameters:
        problem = epiopt.load(arguments.problem)
        return epiopt.load(problem, {**read_parameters(Path(arguments.parameters), problem), **overrides})
    return epiopt.load(arguments.problem, overrides)


def _list(arguments: Namespace, _: Progress) -> Result:
    def entries(folder: str, key: str) -> list[Entry]:
        return [Entry(name, str(read_toml(path).get(key, ""))) for name, path in bundled(folder).items()]

    return Catalogue(entries("formulations", "title"), entries("solvers", "description"))


def _new(arguments: Namespace, _: Progress) -> Result:
    return write_new(
        Path(arguments.out or ".") / arguments.name, arguments.template, _pairs(arguments.set, "--set")
    )


def _simulate(arguments: Namespace, _: Progress) -> Result:
    return epiopt.simulate(
        _problem(arguments), arguments.plan, controls=_pairs(arguments.control, "--control")
    )


def _settings(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _solve(arguments: Namespace, progress: Progress) -> Result:
    settings = _settings(arguments, *_SOLVING)
    return epiopt.solve(_problem(arguments), workers=_workers(arguments), progress=progress, **settings)


def _workers(arguments: Namespace) -> "epiopt.Workers":
    return epiopt.Workers(arguments.jobs, arguments.scheduler, arguments.out)


def _compare(arguments: Namespace, progress: Progress) -> Result:
    settings = _settings(arguments, "tolerance", "time_limit", "seed", "jobs")
    return epiopt.compare(_problem(arguments), solvers=arguments.solver, progress=progress, **settings)


def _frontier(arguments: Namespace, progress: Progress) -> Result:
    settings = _settings(arguments, "points", "method", "willingness_to_pay", "discount", *_SOLVING)
    return epiopt.frontier(
        _problem(arguments),
        budgets=arguments.budget,
        workers=_workers(arguments),
        progress=progress,
        **settings,
    )


def _fit(arguments: Namespace, progress: Progress) -> Result:
    estimate = {
        name: {side: end for side, end in zip(("min", "max"), ends or (), strict=False) if end != ""}
        for name, ends in _ranges(arguments.estimate, "--estimate").items()
    }
    observe = {column: str(model) for column, model in _pairs(arguments.observe, "--observe").items()}
    settings = _settings(arguments, "likelihood", "plan", "starts", "seed")
    return epiopt.fit(
        _problem(arguments),
        arguments.data,
        estimate=estimate,
        observe=observe,
        workers=_workers(arguments),
        progress=progress,
        **settings,
    )


def _uncertainty(arguments: Namespace, progress: Progress) -> Result:
    problem, shared = _problem(arguments), {"seed": arguments.seed, "progress": progress}
    frontier = None
    if arguments.frontier is not None:
        frontier = epiopt.frontier(
            problem,
            points=arguments.frontier,
            workers=epiopt.Workers(arguments.jobs, arguments.scheduler),
            **shared,
        )
        if frontier.stopped:
            raise KeyboardInterrupt
    controls = _pairs(arguments.control, "--control")
    return epiopt.uncertainty(
        problem,
        arguments.plan,
        controls=controls,
        frontier=frontier,
        samples=arguments.samples,
        workers=_workers(arguments),
        **shared,
    )


def _robust(arguments: Namespace, progress: Progress) -> Result:
    settings = _settings(arguments, "measure", "level", "risk", "samples", "test_samples", *_SOLVING[1:])
    return epiopt.robust(_problem(arguments), workers=_workers(arguments), progress=progress, **settings)


def _analyse(arguments: Namespace, progress: Progress) -> Result:
    portrait = re.split(r"\s*,\s*(?![^\[]*\])", arguments.portrait) if arguments.portrait else None
    controls, vary = _pairs(arguments.control, "--control"), _ranges(arguments.vary, "--vary")
    return epiopt.analyse(
        _problem(arguments), controls=controls, vary=vary, portrait=portrait, progress=progress
    )


def _calculate(arguments: Namespace, _: Progress) -> Result:
    from epiopt import calculators

    if arguments.calculator == "infection-risk":
        return calculators.infection_risk(**_settings(arguments, *RISK_FLAGS, "years"))
    if arguments.calculator == "bcg-impact":
        return calculators.bcg_impact(**_settings(arguments, *IMPACT_FLAGS))
    if arguments.calculator == "recapture":
        return calculators.mark_recapture(arguments.table, caught=arguments.caught, marked=arguments.marked)
    if bool(arguments.table) == bool(arguments.share):
        raise InputError(
            "needs either a table or --share for each of I, R, C and B", "Give one of them.", "diagnostics"
        )
    shares, prices, found, cleared = (
        _pairs(getattr(arguments, key), f"--{key}")
        for key in ("share", "price", "sensitivity", "specificity")
    )
    return calculators.diagnostic_sequences(
        arguments.table or shares,
        prices=prices,
        sensitivity=found,
        specificity=cleared,
        smears=arguments.smears,
    )


_COMMANDS: dict[str, Callable[[Namespace, Progress], Result]] = {
    "list": _list,
    "new": _new,
    "check": lambda arguments, _: epiopt.check(_problem(arguments)),
    "simulate": _simulate,
    "solve": _solve,
    "compare": _compare,
    "frontier": _frontier,
    "fit": _fit,
    "calc": _calculate,
    "analyse": _analyse,
    "uncertainty": _uncertainty,
    "robust": _robust,
}
