"""The persistence number: by what factor transmission must fall for no endemic equilibrium to remain.

Where infection fades smoothly it is R₀. Where there is a break-point it is larger, and comes from the fold.
"""

from typing import TYPE_CHECKING

import numpy as np

from epiopt.dynamics.steady.continuation import Follower
from epiopt.dynamics.steady.infection import Infection
from epiopt.dynamics.steady.model import Steady
from epiopt.dynamics.steady.search import equilibria
from epiopt.dynamics.symbolic import Array
from epiopt.problem.errors import InputError

if TYPE_CHECKING:
    from epiopt.dynamics.system import System

# Transmission is varied over this many powers of ten, either way.
_DECADES = 4
_LEAST = 10.0**-_DECADES


class Persistence:
    def __init__(self, system: "System") -> None:
        problem = system.problem
        levels = [
            np.array([np.clip(c.usual + share, c.lower, c.upper) for c in problem.controls.values()])
            for share in (0.3, 0)
        ]
        examples = [(level, system.stated) for level in levels]
        self.infection = Infection(Steady(system, examples))
        if not self.infection.can_vanish:
            hint = "Infection that keeps arriving cannot be eliminated; cap its level instead."
            raise InputError(
                "persistence() needs a model with an infection-free state",
                hint,
                "constraints",
                problem.origin,
            )
        self.steady, self.when = Steady(system, examples, self.infection.transmission), problem.time.end.upper

    def __call__(self, levels: Array, p: Array) -> float:
        steady, setting = self.steady, self.steady.setting(levels, p, self.when)
        r0 = max(self.infection.reproduction_number(setting) or 0.0, _LEAST)

        def boosted(position: float) -> Array:
            changed = setting.copy()
            changed[steady.factor_row] = 10 ** (_DECADES * (2 * position - 1))
            return changed

        for position in (0.55, 0.7, 0.85, 1.0):
            endemic = [
                found.x
                for found, _ in equilibria(steady, boosted(position), 40)
                if found.x[self.infection.infected].any()
            ]
            if endemic:
                start = max(endemic, key=lambda x: np.sum((x / steady.sizes)[self.infection.infected]))
                branch = Follower(steady, boosted, np.maximum(start, 1e-3 * steady.sizes)).one_way(
                    start, position, -1, until_fold=True
                )
                return max(r0, float(10 ** (_DECADES * (1 - 2 * min(point[-1] for point in branch.points)))))
        return r0

    def local_model(self, levels: Array, sizes: Array) -> Array:
        """The levels, then the logarithm of the number with its gradient and its curvature there."""
        controls, count = list(self.steady.system.problem.controls.values()), len(levels)
        steps = 1e-3 * np.diag(np.where(levels + 2e-3 * sizes <= [c.upper for c in controls], sizes, -sizes))

        def logged(*shifts: Array) -> float:
            return float(np.log(self(levels + sum(shifts), np.zeros(0))))

        centre, once = logged(np.zeros(count)), [logged(step) for step in steps]
        twice = np.zeros((count, count))
        for a, b in zip(*np.triu_indices(count), strict=True):
            twice[a, b] = twice[b, a] = logged(steps[a], steps[b]) - once[a] - once[b] + centre
        lengths = steps.diagonal()
        gradient = (np.array(once) - centre - twice.diagonal() / 2) / lengths
        return np.concatenate([levels, [centre], gradient, (twice / np.outer(lengths, lengths)).ravel()])


def persistence_of(system: "System") -> Persistence:
    return system.built("persistence", lambda: Persistence(system))
