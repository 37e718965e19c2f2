"""What the tests share: small problems, and models written out by hand to check epiopt against."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import epiopt

ROOT = Path(__file__).parent.parent
PROBLEMS = ROOT / "tests" / "problems"
# From the sources, closed forms, and the COPS, mintOC and Betts collections.
OPTIMA = {
    "tuberculosis-budget": 1_847_356.5,
    "typhoid-campaigns": 251.700,
    "sir-lockdown": 0.5949025,
    "sir-hospital-cap": 2.338063,
    "tuberculosis-two-strain": 5152.0731,
    "predator-prey-fishing": 1.34408,
    "goddard": 1.01283,
}
HERE = epiopt.Workers(jobs=1)

SMALL = """\
format = 1
title = "Vacinação"

[time]
unit = "year"
end = 4

[parameters]
beta = 2
gamma = 0.5
stock = 300

[states]
S = 990
I = 10
R = 0

[controls]
coverage = { min = 0, max = 1, every = 1 }

[definitions]
N = "S + I + R"

[flows]
infection = { from = "S", to = "I", rate = "beta * I / N" }
recovery = { from = "I", to = "R", rate = "gamma" }
vaccination = { from = "S", to = "R", rate = "coverage" }

[outcomes]
doses = "integral(vaccination)"
cases = "integral(infection)"

[objective]
minimize = "cases"

[constraints]
stock = "doses <= stock"

[frontier]
cost = "doses"
burden = "cases"
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def one_state(slope, goal, *, end=1, x=0, u=(0, 1), constraints=None, **tables):
    """dx/dt = slope, with one control u and `goal` to minimise."""
    control = u if isinstance(u, dict) else {"min": u[0], "max": u[1]}
    return epiopt.build(
        time=end if isinstance(end, dict) and "end" in end else {"end": end},
        states={"x": x},
        controls={"u": control},
        derivatives={"x": slope},
        objective={"minimize": goal},
        constraints=constraints or {},
        **tables,
    )


def capped_outbreak(every, **tables):
    """An SIR outbreak whose stepped distancing must keep the ill below a cap."""
    return epiopt.build(
        time={"end": 120},
        states={"S": 0.99, "I": 0.01},
        controls={"u": {"min": 0, "max": 0.8, "every": every}},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "0.4 * (1 - u) * I"},
            "recovery": {"from": "I", "rate": 0.15},
        },
        outcomes={"cost": "integral(u^2)", "burden": "integral(infection)"},
        constraints={"beds": "I <= 0.08"},
        **tables,
    )


def optimum(problem, **settings):
    solution = epiopt.solve(problem, workers=HERE, **settings)
    assert solution.status == "optimal", solution.message
    return solution


def integrate(slope, y, times, levels, end, samples=2):
    """SciPy's LSODA through a stepped plan. Returns all samples, one a column."""
    columns = []
    for start, stop, level in zip(times, [*times[1:], end], levels, strict=True):
        grid = np.linspace(start, stop, samples)
        path = solve_ivp(slope, (start, stop), y, "LSODA", grid, args=(level,), rtol=1e-11, atol=1e-13).y
        y = path[:, -1]
        columns.append(path)
    return np.hstack(columns)


def small_by_hand(levels, beta=2, gamma=0.5):
    """The doses and cases of SMALL."""

    def slope(_, y, coverage):
        new, doses = beta * y[0] * y[1] / 1000, coverage * y[0]
        return [-new - doses, new - gamma * y[1], doses, new]

    return integrate(slope, [990, 10, 0, 0], [0, 1, 2, 3], levels, 4)[2:, -1]
