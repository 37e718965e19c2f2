"""The tuberculosis and typhoid problems written out by hand, in arithmetic that every peer can take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import odeint


@dataclass(frozen=True)
class HandModel:
    """`slope` gives the states' derivatives, then the rates of spending and of burden."""

    formulation: str
    slope: Callable[[Any, Any], list[Any]]
    initial: list[float]
    controls: int
    periods: int
    horizon: float
    budget: float
    optimum: float

    def run(self, levels: np.ndarray, samples: int = 1, tolerance: float = 1e-10) -> np.ndarray:
        """States, cost and burden at even times, one row each, under one row of levels a period."""
        rows, times = (
            [np.array([*self.initial, 0, 0])],
            np.linspace(0, self.horizon / self.periods, samples + 1),
        )
        for level in levels:
            rows += list(
                odeint(
                    lambda y, _, u=level: self.slope(y, u),
                    rows[-1],
                    times,
                    rtol=tolerance,
                    atol=1e-8,
                    mxstep=50_000,
                )[1:]
            )
        return np.array(rows)

    def prepared(self, by_hand: bool, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Scales and a start from a run at half effort, as a careful user would take; or neither."""
        if not by_hand:
            return np.ones(len(self.initial) + 2), np.tile(
                [*self.initial, 0, 0], (self.periods * samples + 1, 1)
            )
        path = self.run(np.full((self.periods, self.controls), 0.5), samples, 1e-6)
        return path.max(axis=0), path / path.max(axis=0)

    def scaled(self, y: Any, u: Any, scales: np.ndarray) -> list[Any]:
        sizes = scales.tolist()
        states = [y[k] * sizes[k] for k in range(len(self.initial))]
        return [change / size for change, size in zip(self.slope(states, u), sizes, strict=True)]


def _tuberculosis(x: Any, u: Any) -> list[Any]:
    s, v, la, lb, rec, pa, pb, cured, ill = (x[k] for k in range(9))
    newborn, mass, prophylaxis, treatment = (u[k] for k in range(4))
    people = s + v + la + lb + rec + pa + pb + cured + ill
    force, births, onset = 1.78 * ill / people, 0.037 * people, 0.0076
    return [
        births * (1 - newborn) - (mass + force + 0.014) * s,
        births * newborn + mass * s - (force + 0.014) * v,
        force * s - (prophylaxis + onset + 0.014) * la,
        force * v - (prophylaxis + 0.2 * onset + 0.014) * lb,
        0.0196 * ill - 0.031 * rec,
        prophylaxis * la - (0.45 * onset + 0.014) * pa,
        prophylaxis * lb - (0.09 * onset + 0.014) * pb,
        treatment * ill - 0.024 * cured,
        onset * (la + 0.2 * lb + 0.45 * pa + 0.09 * pb)
        + 0.017 * rec
        + 0.01 * cured
        - (0.0896 + treatment) * ill,
        0.3 * (births * newborn + mass * s) + 20 * prophylaxis * (la + lb) + 200 * treatment * ill,
        ill,
    ]


def _typhoid(x: Any, u: Any) -> list[Any]:
    s, e, ei, si, sn, carrier, chronic, short, long, v = (x[k] for k in range(10))
    people = s + e + ei + si + sn + carrier + chronic + short + long + v
    force = 365 * 0.0025 * (ei + si + carrier + chronic) / people
    death, a, b, c, new = 365 * 5e-5, 365 / 14, 365 * 0.0346, 365 / 90, force * (s + 0.4 * v)
    return [
        365 * 7e-5 * people
        + 0.2 * v
        + 0.1 * (b * (si + sn) + c * carrier + short + long)
        - (u[0] + force + death) * s,
        0.99 * new + 0.01 * a * ei - (a + death) * e,
        0.01 * new + 0.04 * a * e - (a + death) * ei,
        a * (0.95 * e + 0.9 * ei) + 0.2 * b * sn - (b + death) * si,
        a * (0.01 * e + 0.09 * ei) + 0.1 * b * si - (b + death) * sn,
        0.1 * b * si - (c + death) * carrier,
        0.3 * c * carrier - death * chronic,
        0.694 * b * (si + sn) + 0.6 * c * carrier - (1 + death) * short,
        0.9 * short - (0.1 + death) * long,
        u[0] * s - (0.2 + 0.4 * force + death) * v,
        u[0] * s,
        0.006 * b * (si + sn),
    ]


MODELS = {
    "tuberculosis": HandModel(
        "tuberculosis-budget",
        _tuberculosis,
        [5.3e6, 540e3, 4e6, 410e3, 25e3, 400e3, 41e3, 100e3, 50e3],
        4,
        20,
        20,
        60e6,
        1_847_356.5,
    ),
    "typhoid": HandModel(
        "typhoid-campaigns",
        _typhoid,
        [94_500, 24, 1, 51, 6, 16, 966, 527, 3960, 0],
        1,
        10,
        50,
        400_000,
        251.6998,
    ),
}
