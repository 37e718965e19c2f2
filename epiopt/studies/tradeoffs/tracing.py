"""Finding a frontier's ends, and placing points between them where it bends."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from epiopt.studies.tradeoffs.questions import Answer, Question

Ask = Callable[[list[Question]], list[Answer]]
# The weight on the other outcome that breaks ties at an end, relative to their ranges.
_TIE_BREAK = 1e-6
_AT_ONCE = 4
_FINEST = 1e-4


def has_plan(answer: Answer) -> bool:
    return answer["cost"] is not None and answer["burden"] is not None


class Tracer:
    def __init__(self, ask: Ask, cost: str, tolerance: float, must_stop: Callable[[], bool]) -> None:
        self.ask, self.cost, self.tolerance, self.must_stop = ask, cost, tolerance, must_stop
        self.points: list[Answer] = []
        self.ranges = np.ones(2)

    def find_ends(self) -> Answer | None:
        """Add the cheapest and the most effective plan. Returns the answer that failed, if one did."""
        ends = self.ask([Question((1, 0)), Question((0, 1))])
        for end in ends:
            if not has_plan(end):
                return end
        spans = np.abs([ends[1][key] - ends[0][key] for key in ("cost", "burden")])
        self.ranges = np.where(spans > 0, spans, 1)
        rate = float(self.ranges[0] / self.ranges[1])
        weights = ((1, _TIE_BREAK * rate), (_TIE_BREAK / rate, 1))
        tied = [k for k, end in enumerate(ends) if not end["is_pinned"]]
        polished = dict(
            zip(tied, self.ask([Question(weights[k], neighbours=[(1, ends[k])]) for k in tied]), strict=True)
        )
        for k, keys in enumerate((("burden", "cost"), ("cost", "burden"))):
            rough, fine = ends[k], polished.get(k, ends[k])
            gained = (
                has_plan(fine) and rough[keys[0]] - fine[keys[0]] > 1e-7 * spans[int(keys[0] == "burden")]
            )
            end = fine if gained and fine["status"] == rough["status"] else rough
            self._add({**end, "budget": end["cost"]})
        if len(self.points) == 2:
            self.ranges = (
                np.abs([self.points[1][key] - self.points[0][key] for key in ("cost", "burden")]) + 1e-300
            )
        return None

    def by_budgets(self, count: int, given: Sequence[float], own: Sequence[float]) -> None:
        """`given` budgets are always listed; the file's `own`, if it buys a plan of its own."""
        self._solve_at(list(dict.fromkeys(given)), keep_repeats=True)
        self._solve_at([budget for budget in own if budget not in given])
        for _ in range(3 * count):
            gaps = sorted((gap for pair in pairwise(self.points) if (gap := self._gap(*pair))), reverse=True)
            wanted = [budget for score, budget in gaps if score > gaps[0][0] / 2][
                : min(_AT_ONCE, count - len(self.points))
            ]
            if len(self.points) >= count or not wanted or self.must_stop():
                break
            self._solve_at(wanted, is_free=True)

    def by_weights(self, count: int) -> None:
        """The sources' method, on outcomes divided by their ranges. It cannot reach a non-convex stretch."""
        if len(self.points) < 2:
            return
        self.points[0]["weight"], self.points[1]["weight"] = 1.0, 0.0
        weights, near = np.linspace(1, 0, count)[1:-1].tolist(), self.points[0]
        for first in range(0, len(weights), _AT_ONCE):
            if self.must_stop():
                break
            batch = weights[first : first + _AT_ONCE]
            rate = float(self.ranges[1] / self.ranges[0])
            answers = self.ask(
                [Question((w * rate, 1 - w), neighbours=[(1, near)], thorough=True) for w in batch]
            )
            self.points[-1:-1] = [
                {**found, "weight": weight} for weight, found in zip(batch, answers, strict=True)
            ]
            near = next(filter(has_plan, reversed(answers)), near)

    def question(self, budget: float, thorough: bool = False, is_free: bool = False) -> Question:
        found = [point for point in self.points if has_plan(point)]
        left, right = (
            [p for p in found if p["cost"] <= budget][-1:],
            [p for p in found if p["cost"] > budget][:1],
        )
        share = (budget - left[0]["cost"]) / (right[0]["cost"] - left[0]["cost"]) if left and right else 0.0
        neighbours = [(1 - share, left[0]), (share, right[0])] if share else [(1.0, (left + right)[0])]
        return Question((0, 1), self.cost, budget, neighbours, thorough, found[-1]["cost"], is_free)

    def _solve_at(self, budgets: list[float], keep_repeats: bool = False, is_free: bool = False) -> None:
        # Once starts have ended at different optima, no point is left to a single one.
        is_rugged = any(point["start"] and point["start"]["is_rugged"] for point in self.points[1:-1])
        questions = [self.question(budget, is_rugged, is_free) for budget in budgets]
        if len(self.points) <= 2:
            # The ends are too poor a guide.
            questions = [replace(question, thorough=True, guide="neither") for question in questions]
        answers = self.ask(questions)
        doubtful = [
            k for k, pair in enumerate(zip(questions, answers, strict=True)) if self._is_doubtful(*pair)
        ]
        again = [replace(questions[k], thorough=True, guide="each") for k in doubtful]
        for k, second in zip(doubtful, self.ask(again), strict=True):
            if has_plan(second) and second["burden"] < answers[k]["burden"] - self._noise(second):
                answers[k] = second
        for budget, found in zip(budgets, answers, strict=True):
            if has_plan(found) or not self.must_stop():
                binds = (
                    is_free
                    and has_plan(found)
                    and abs(found["cost"] - budget) <= self.tolerance * abs(budget)
                )
                self._add({**found, "budget": found["cost"] if binds else budget}, keep_repeats)

    def _is_doubtful(self, question: Question, found: Answer) -> bool:
        """A point above the line between its neighbours may only have followed the wrong one of them."""
        if question.thorough or not has_plan(found) or found["shadow_price"] is None:
            return False
        return bool(
            found["burden"]
            > sum(share * near["burden"] for share, near in question.neighbours) + self._noise(found)
        )

    def _noise(self, point: Answer) -> float:
        return float(self.tolerance / 10 * max(abs(point["burden"]), 1e-3 * self.ranges[1]))

    def _add(self, new: Answer, keep_repeats: bool = False) -> None:
        for old in filter(has_plan, self.points) if has_plan(new) and not keep_repeats else ():
            if (
                abs(old["burden"] - new["burden"]) <= self._noise(new)
                and old["cost"] <= new["cost"] + 1e-6 * self.ranges[0]
            ):
                # More money bought nothing here, so the search goes on beyond it.
                old["idle_until"] = max(old.get("idle_until", -np.inf), new["budget"])
                return
        self.points.append(new)
        self.points.sort(
            key=lambda point: (point["cost"] if has_plan(point) else point["budget"], point["budget"])
        )

    def _gap(self, left: Answer, right: Answer) -> tuple[float, float] | None:
        """How far the curve may stray from the line between two points, and the budget to try
        between them.
        """
        low = max(left["budget"], left.get("idle_until", -np.inf))
        high = right["cost"] if has_plan(right) else right["budget"]
        width = (high - low) / self.ranges[0]
        if width < _FINEST:
            return None
        if not (has_plan(left) and has_plan(right)):
            return 1e-3 * width, (low + high) / 2
        if low > left["budget"] and left["shadow_price"] is None and right["shadow_price"] is None:
            # Among discrete plans, a budget just short of the dearer one finds the next, or shows
            # there is none.
            return 0.25 * width, high - _FINEST / 2 * self.ranges[0]
        drop = (left["burden"] - right["burden"]) / self.ranges[1]
        rate = self.ranges[0] / self.ranges[1]
        # At an end the tangent is unknown: it could be upright at the cheap one, and flat at the other.
        steep = -left["shadow_price"] * rate if left["shadow_price"] else 4 * drop / width
        flat = -right["shadow_price"] * rate if right["shadow_price"] else 0.0
        if (
            low - left["cost"] > _FINEST * self.ranges[0]
            or not flat <= drop / width <= steep
            or steep == flat
        ):
            bend = abs(steep - drop / width) + abs(flat - drop / width)
            return min(abs(drop), bend * width) * min(0.25, 10 * width) + 1e-3 * width, (low + high) / 2
        # A convex curve lies between the line and the two tangents, which meet at this share of the way.
        share = (drop / width - flat) / (steep - flat)
        depth = (steep * width - drop) * share
        return depth + 0.004 * width, low + float(np.clip(share, 0.3, 0.7)) * (high - low)
