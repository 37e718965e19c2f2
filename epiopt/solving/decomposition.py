"""Districts solved apart, and brought within their shared budget by a price on it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epiopt.backends.nlp import Point
from epiopt.dynamics.plan import Plan
from epiopt.dynamics.replay import Replay
from epiopt.dynamics.symbolic import Array
from epiopt.problem.expressions import Name, Number, call
from epiopt.problem.model import Constraint, Control, Frozen, Objective, Problem, Series
from epiopt.results.plan_files import plan_of
from epiopt.results.record import plain
from epiopt.solving.clock import Clock
from epiopt.solving.direct import first_transcript, solve_directly
from epiopt.solving.executor import Executor
from epiopt.solving.optimiser import Optimiser
from epiopt.solving.probing import ROUGH, Probe
from epiopt.solving.recipe import Recipe
from epiopt.solving.search import Candidate, Search
from epiopt.solving.separation import BURDEN, SPEND, Separation, separate
from epiopt.solving.timing import widest_dials

_PRICE, _CAP = "price of the budget", "allotted budget"
_SAMPLE = 6
_ROUNDS = 12


@dataclass(frozen=True)
class _Responses:
    """What each part does at one price."""

    price: float
    spends: Array
    burdens: Array
    plans: list[dict[str, Any]]


def solve_apart(search: Search, recipe: Recipe) -> None:
    split, executor = separate(search.problem), search.executor
    recipe = replace(recipe, method="collocation")
    caps: list[float | None] = [None] * len(split.parts)
    starts: list[Any] = [None] * len(split.parts)
    price, gap = 0.0, 0.0
    if split.shared:
        market = _Market(search, recipe, executor, split.parts, split.budget)
        if not market.clear(*_opening(search, recipe, split)):
            search.record(recipe.name, "pricing the budget", "no price brings the parts within it")
            return
        caps, starts, price, gap = market.allot()
    tasks = [(part, recipe, search.tolerance, search.seed, cap, start, search.clock) for part, cap, start in zip(split.parts, caps, starts, strict=True)]
    answers = executor.map(_finish_part, tasks, "parts checked")
    solved = sum(answer is not None and answer["status"] == "optimal" for answer in answers)
    search.record(recipe.name, "each part within its share", f"{solved} of {len(answers)} optimal", 0, sum(a["iterations"] for a in answers if a))
    if None in answers and split.shared and search.clock.must_stop():
        answers = [answer or {**start, "claimed": np.nan, "prices": {}, "size": (0, 0)} for answer, start in zip(answers, starts, strict=True)]
    if None in answers:
        return
    schedules = {name: series for part, answer in zip(split.parts, answers, strict=True) for name, series in plan_of(part, answer).items()}
    replay = search.replay(Plan({name: schedules[name] for name in search.problem.controls}, search.problem.time.end.upper))
    if replay is None:
        return
    claimed = search.sign * (split.constant + sum(answer["claimed"] for answer in answers))
    prices = {name: [search.sign * value for value in found] for answer in answers for name, found in answer["prices"].items() if name != _CAP}
    prices |= {split.shared: [-search.sign * split.sign * price + 0.0]} if split.shared else {}
    gap /= search.magnitude(replay)
    doubt = "" if gap <= search.tolerance else f"another division of the budget may be up to {100 * gap:.2g}% better"
    doubt = doubt if solved == len(answers) else f"{len(answers) - solved} parts were not solved to optimality"
    size = tuple(np.sum([answer["size"] for answer in answers], axis=0).tolist())
    search.candidates.append(Candidate(replay, recipe.name, claimed if np.isfinite(claimed) else None, gap, doubt, prices=prices, size=size))


def _opening(search: Search, recipe: Recipe, split: Separation) -> tuple[float, float]:
    """A first price and how far it may be out, from a few parts given their share of the budget."""
    sample = split.parts[:: max(len(split.parts) // _SAMPLE, 1)]
    probes = [Search(part, search.tolerance, search.seed, search.clock, search.progress).probes for part in sample[:_SAMPLE]]
    burden, spend = (sum(np.ptp([probe.replay.outcomes[key] for probe in found]) for found in probes) for key in (BURDEN, SPEND))
    price = float(burden / spend) if burden > 0 and spend > 0 else 1.0
    if len(sample) == len(split.parts):
        return price, 1.0
    sizes = np.abs(search.system.inputs(np.zeros(0))[0])
    share = sum(sizes[search.system.position[name]] for part in sample for name in part.states) / (sizes.sum() or 1)
    market = _Market(search, recipe, search.executor, sample, split.budget * (share or len(sample) / len(split.parts)), rough=True)
    return (market.estimate() or price, 0.12) if market.clear(price, 1.0) else (price, 1.0)


class _Market:
    def __init__(self, search: Search, recipe: Recipe, executor: Executor, parts: list[Problem], budget: float, rough: bool = False):
        self.search, self.recipe, self.executor, self.parts, self.budget = search, recipe, executor, parts, budget
        self.goal = search.tolerance * (30 if rough else 0.5)
        self.seen: list[_Responses] = []

    @property
    def bracket(self) -> tuple[_Responses | None, _Responses | None]:
        """The dearest price at which the parts overspend, and the cheapest at which they do not."""
        over = [found for found in self.seen if found.spends.sum() > self.budget]
        within = [found for found in self.seen if found.spends.sum() <= self.budget]
        return max(over, key=lambda found: found.price, default=None), min(within, key=lambda found: found.price, default=None)

    def estimate(self) -> float:
        over, within = self.bracket
        assert within
        if over is None:
            return within.price
        share = (over.spends.sum() - self.budget) / (over.spends.sum() - within.spends.sum())
        return float(over.price + share * (within.price - over.price))

    def clear(self, price: float, doubt: float) -> bool:
        """Close in on the price at which the budget is just spent. False if none was found."""
        prices = [price * (1 + doubt), price / (1 + doubt)]
        for _ in range(_ROUNDS):
            if not self._ask(prices):
                break
            over, within = self.bracket
            if within is None:
                doubt = min(2 * doubt + doubt**2, 100)
                prices = [max(found.price for found in self.seen) * (1 + doubt)]
            elif over is None and within.price > 0:
                doubt = min(2 * doubt + doubt**2, 100)
                prices = [within.price / (1 + doubt), *[0.0] * (doubt > 2)]
            elif over is None or self.allot()[3] <= self.goal * abs(within.burdens.sum()):
                break
            else:
                width, centre = within.price - over.price, self.estimate()
                centre = float(np.clip(centre, over.price + width / 6, within.price - width / 6))
                prices = [centre + width / 10, centre - width / 10]
        return self.bracket[1] is not None

    def allot(self) -> tuple[list[float | None], list[Any], float, float]:
        """Each part's budget and starting plan, the price, and how far the best division could be better."""
        over, within = self.bracket
        assert within
        if over is None:
            spare = self.budget - within.spends.sum()
            return (within.spends + spare / len(self.parts)).tolist(), within.plans, within.price, within.price * spare
        # The money left goes first to the parts that make the most of it.
        extra, gain = (over.spends - within.spends).clip(0), within.burdens - over.burdens
        order = np.argsort(-gain / np.where(extra > 0, extra, np.inf), kind="stable")
        left = self.budget - within.spends.sum() - (np.cumsum(extra[order]) - extra[order])
        shares = np.empty(len(extra))
        shares[order] = (left / np.where(extra[order] > 0, extra[order], np.inf)).clip(0, 1)
        bound = max(found.burdens.sum() + found.price * (found.spends.sum() - self.budget) for found in self.seen)
        starts = [(over if share > 0.5 else within).plans[k] for k, share in enumerate(shares)]
        gap = max(float(within.burdens.sum() - shares @ gain - bound), 0.0)
        return (within.spends + shares * extra).tolist(), starts, self.estimate(), gap

    def _ask(self, prices: list[float]) -> bool:
        search = self.search
        near = min(self.seen, key=lambda found: abs(found.price - prices[0]), default=None)
        tasks = [(part, self.recipe, search.seed, prices, near and near.plans[k], search.clock) for k, part in enumerate(self.parts)]
        answers = self.executor.map(_respond, tasks, "parts priced")
        for price, found in zip(prices, zip(*answers, strict=True), strict=True):
            if None in found:
                search.record(self.recipe.name, f"{len(found)} parts at the price {price:.6g}", "a part found no plan")
                return False
            spends, burdens = (np.array([answer[key] for answer in found]) for key in ("spend", "burden"))
            self.seen.append(_Responses(price, spends, burdens, [answer["plan"] for answer in found]))
            ending = f"they spend {spends.sum():.8g} of {self.budget:.8g}"
            search.record(self.recipe.name, f"{len(found)} parts at the price {price:.6g}", ending, 0, sum(a["iterations"] for a in found))
        return True


def _record(plan: Plan) -> dict[str, Any]:
    return {"plan": {name: plain(series) for name, series in plan.items() if name != _PRICE}, "end_time": plan.end, "intervals": {}}


def _respond(part: Problem, recipe: Recipe, seed: int, prices: list[float], near: dict[str, Any] | None, clock: Clock) -> list[Any]:
    """A part's best plan at each price. The price is a control held fixed, so one programme serves all."""
    unit = max(prices) or 1.0
    objective = Objective(call("+", Name(BURDEN), call("*", Number(unit), Name(_PRICE), Name(SPEND))), maximize=False)
    priced = replace(part, controls=Frozen({**part.controls, _PRICE: Control(1, 1, constant=True)}), objective=objective)
    search = Search(priced, 1e-4, seed, clock, lambda _: None)
    optimiser = Optimiser(search, recipe, quiet=True)
    transcript = first_transcript(optimiser, widest_dials(search.system), search.probes)
    guess = search.probes[0].guess
    if near:
        plan = Plan({**plan_of(part, near), _PRICE: Series((part.time.start,), (1.0,))}, part.time.end.upper)
        guess = Probe("", Replay(search.system, plan, tolerance=ROUGH)).guess
    start, answers = Point(transcript.start_from(guess), near=near is not None), []
    place = transcript.program.positions(transcript.decisions.levers[_PRICE].variables)
    for price in prices:
        bounds = transcript.program.bounds.copy()
        bounds.lower[place] = bounds.upper[place] = price / unit
        iterate = optimiser.from_point(transcript, bounds, start, "")
        if not iterate.usable and not clock.must_stop():
            iterate = optimiser.from_point(transcript, bounds, Point(transcript.start_from(search.probes[1].guess)), "")
        totals = transcript.ledger.function(transcript.measures.at(iterate.raw_columns), transcript.program.parameters)[0]
        outcomes = dict(zip(part.outcomes, totals.nonzeros(), strict=True))
        answer = {"spend": outcomes[SPEND], "burden": outcomes[BURDEN], "iterations": iterate.point.iterations}
        answers.append({**answer, "plan": _record(iterate.guess.plan)} if iterate.usable else None)
        start = Point(iterate.point.variables, near=True) if iterate.usable else start
    return answers


def _finish_part(part: Problem, recipe: Recipe, tolerance: float, seed: int, cap: float | None, near: Any, clock: Clock) -> Any:
    """A part solved and replayed in full, within its share of the budget."""
    if cap is not None:
        rule = Constraint(Name(SPEND), "<=", Number(cap), "", at_all_times=False)
        part = replace(part, constraints=Frozen({**part.constraints, _CAP: rule}))
    search = Search(part, tolerance, seed, clock, lambda _: None)
    if near:
        search.hints.append(Probe("priced", Replay(search.system, plan_of(part, near), tolerance=ROUGH)))
        search.follow([])
        solve_directly(Optimiser(search, replace(recipe, starts=1)))
        search.follow(None)
    if not search.solved:
        solve_directly(Optimiser(search, recipe))
    best = search.best()
    if best is None:
        return None
    claimed = best.replay.objective if best.claimed is None else best.claimed
    iterations = sum(attempt.iterations for attempt in search.attempts)
    return {**_record(best.replay.plan), "status": search.status(best), "claimed": claimed, "prices": best.prices, "size": best.size, "iterations": iterations}
