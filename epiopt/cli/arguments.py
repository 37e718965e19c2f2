"""The commands and their flags. Nothing heavy is imported here, so that --help is instant."""

import argparse
from typing import Any

import epiopt

_EPILOG = """\
PROBLEM is a file or the name of a bundled formulation. Start with:
  epiopt solve tuberculosis-budget --out out

exit status: 0 success, 2 bad input, 3 infeasible, 4 no verified plan"""

RISK_FLAGS = {
    "non_reactors": "at the first survey",
    "remaining": "of those, found still not reacting",
    "converted": "of those, found reacting",
    "reactors": "at the first survey",
    "reactors_remaining": "of those, found again",
}
IMPACT_FLAGS = {
    "population": "people in the age group",
    "incidence": "their yearly cases, as a share",
    "years": "of age that the group spans",
    "coverage": "of the younger group, as a share",
    "efficacy": "of the vaccine, as a share",
    "younger": "people in the group below, who are vaccinated",
    "dose_cost": "of one vaccination",
    "case_cost": "saved by each case averted",
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"epiopt {epiopt.__version__}")
        parser.exit()


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="epiopt",
        description="Optimal control of disease programmes, with every plan checked by replay.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    _command(commands, "list", "list the bundled formulations and solver recipes", problem=False)
    new = _command(commands, "new", "write a problem file to start from", problem=False)
    new.add_argument("name", metavar="NAME", help="the file to write, with or without .toml")
    new.add_argument("--from", dest="template", metavar="PROBLEM", help="copy this problem, not the template")
    _command(commands, "check", "validate a problem and run its model")

    _add_plan(_command(commands, "simulate", "run a given plan, or today's practice"))
    solve = _command(commands, "solve", "find the best plan and check it")
    _add_solving(solve)
    _add_workers(solve)
    compare = _command(commands, "compare", "run every recipe on one problem")
    compare.add_argument("--solver", action="append", metavar="RECIPE", help="only this recipe (repeatable)")
    _add_solving(compare, recipe=False, limit="for each recipe (5)")
    compare.add_argument("--jobs", type=int, metavar="N", help="recipes at a time (one for each core)")

    frontier = _command(commands, "frontier", "find what each level of cost buys")
    frontier.add_argument("--points", type=int, default=25, help="how many plans (25)")
    frontier.add_argument(
        "--budget", type=float, action="append", default=[], help="a level to include (repeatable)"
    )
    frontier.add_argument(
        "--method", choices=("budget", "weighted"), default="budget", help="cap the cost, or weigh it"
    )
    frontier.add_argument(
        "--willingness-to-pay", type=float, metavar="COST", help="for one unit of burden averted"
    )
    frontier.add_argument("--discount", type=float, metavar="RATE", help="per unit of time, such as 0.03")
    _add_solving(frontier)
    _add_workers(frontier)

    fit = _command(commands, "fit", "estimate parameters from observations")
    fit.add_argument("--data", metavar="FILE", help="observations as CSV or xlsx")
    fit.add_argument(
        "--estimate",
        action="append",
        default=[],
        metavar="NAME[=MIN:MAX]",
        help="what to estimate (repeatable)",
    )
    fit.add_argument(
        "--observe",
        action="append",
        default=[],
        metavar="COLUMN=EXPRESSION",
        help="what a column measures (repeatable)",
    )
    fit.add_argument("--likelihood", choices=("least-squares", "poisson", "negative-binomial"))
    fit.add_argument("--plan", metavar="FILE", help="what the controls did meanwhile (their baseline)")
    fit.add_argument("--starts", type=int, default=6, help="how many starting points (6)")

    spread = _command(commands, "uncertainty", "run a plan under uncertain parameters")
    _add_plan(spread)
    spread.add_argument("--samples", type=int, default=1000, help="how many (1000)")
    spread.add_argument(
        "--frontier",
        type=int,
        nargs="?",
        const=8,
        metavar="POINTS",
        help="also weigh that many frontier points (8)",
    )
    for command in (fit, spread):
        _add_seed(command)
        _add_workers(command)

    robust = _command(commands, "robust", "find the plan that is best over samples")
    robust.add_argument(
        "--measure", choices=("mean", "cvar", "worst"), default="mean", help="of the objective (mean)"
    )
    robust.add_argument(
        "--level", type=float, default=0.9, help="CVaR averages the worst 1 - LEVEL of samples (0.9)"
    )
    robust.add_argument(
        "--risk", type=float, default=0.0, help="share of samples in which a constraint may fail (0)"
    )
    robust.add_argument("--samples", type=int, default=20, help="to make the plan for (20)")
    robust.add_argument("--test-samples", type=int, default=500, help="to judge it on (500)")
    _add_solving(robust, recipe=False)
    _add_workers(robust)

    analyse = _command(commands, "analyse", "find equilibria, R0 and the thresholds of elimination")
    _add_pairs(analyse, "--control", "hold a control at one level")
    analyse.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="NAME[=LOW:HIGH]",
        help="follow the equilibria in it; twice for threshold curves",
    )
    analyse.add_argument("--portrait", metavar="X,Y", help="the two states of the phase portrait")
    _add_calculators(commands.add_parser("calc", help="small calculators: diagnosis, risk, BCG, recapture"))
    return parser


def _add_calculators(parser: argparse.ArgumentParser) -> None:
    calculators = parser.add_subparsers(dest="calculator", required=True, metavar="CALCULATOR")
    tests = _bare_command(calculators, "diagnostics", "rank sequences of tuberculosis tests by cost per case")
    tests.add_argument(
        "table", nargs="?", metavar="FILE", help="one row a place, with the shares I, R, C and B"
    )
    _add_pairs(tests, "--share", "of the population in class I, R, C or B")
    _add_pairs(tests, "--price", "of test t, x, s or c, or of treatment")
    _add_pairs(tests, "--sensitivity", "of a test, if below 1")
    _add_pairs(tests, "--specificity", "of a test, if below 1")
    tests.add_argument("--smears", type=int, default=1, help="how many smears before giving up (1)")

    risk = _bare_command(calculators, "infection-risk", "the risk of infection, with loss to follow-up")
    risk.add_argument("--years", type=float, default=1.0, help="between the two surveys (1)")
    impact = _bare_command(calculators, "bcg-impact", "the effect of BCG on the next age group")
    for command, flags in ((risk, RISK_FLAGS), (impact, IMPACT_FLAGS)):
        for name, summary in flags.items():
            command.add_argument(
                f"--{name.replace('_', '-')}", type=float, required=True, metavar="N", help=summary
            )

    animals = _bare_command(calculators, "recapture", "a population's size by mark and recapture")
    animals.add_argument(
        "table", nargs="?", metavar="FILE", help="the columns caught and marked, or capture histories"
    )
    animals.add_argument("--caught", type=int, nargs="+", default=[], metavar="N", help="on each day")
    animals.add_argument(
        "--marked", type=int, nargs="+", default=[], metavar="N", help="among those, on each day"
    )


def _bare_command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    description = f"{summary[0].upper()}{summary[1:]}."
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=summary, description=description, allow_abbrev=False
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    parser.add_argument("--out", metavar="DIR", help="write report.html, result.json and tables there")
    return parser


def _command(commands: Any, name: str, summary: str, problem: bool = True) -> argparse.ArgumentParser:
    parser = _bare_command(commands, name, summary)
    if problem:
        parser.add_argument("problem", metavar="PROBLEM", help="a problem file, or a bundled formulation")
        parser.add_argument("--parameters", metavar="FILE", help="read parameters or series from CSV or xlsx")
    _add_pairs(parser, "--set", "change a parameter, an initial value, or a key such as time.end")
    return parser


def _add_pairs(parser: argparse.ArgumentParser, flag: str, summary: str) -> None:
    parser.add_argument(
        flag, action="append", default=[], metavar="NAME=VALUE", help=f"{summary} (repeatable)"
    )


def _add_plan(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--plan", metavar="FILE", help="a plan as CSV, xlsx or result.json")
    _add_pairs(parser, "--control", "hold a control at one level")


def _add_solving(
    parser: argparse.ArgumentParser,
    recipe: bool = True,
    limit: str = "stop then, with the best checked plan so far",
) -> None:
    if recipe:
        parser.add_argument(
            "--solver", default="auto", metavar="RECIPE", help="a recipe's name or file (auto)"
        )
    parser.add_argument(
        "--tolerance", type=float, default=1e-4, help="relative accuracy of the objective (1e-4)"
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=limit)
    _add_seed(parser)


def _add_workers(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="local processes (one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster")


def _add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="seed of everything random (0)")
