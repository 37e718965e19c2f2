"""Costates, switching functions and the test of Pontryagin's principle, from a programme's multipliers."""

from functools import cached_property

import numpy as np

from epiopt.dynamics.simulation import NO_PARAMETERS
from epiopt.dynamics.symbolic import Array, tabulate
from epiopt.results.solution import MaximumPrinciple
from epiopt.solving.iterate import Iterate

_TRIAL_LEVELS = 9


class Hamiltonian:
    """The part of the Lagrangian that the dynamics and integrals make, stage by stage.

    Its sign is such that the programme minimises it.
    """

    def __init__(self, iterate: Iterate) -> None:
        self.iterate, self.transcript = iterate, iterate.transcript
        self.system, self.use = iterate.search.system, self.transcript.grid.stage_use
        self.arguments = self.use.arguments(iterate.columns)
        self.worth = iterate.program.worth(self.use, iterate.multipliers)
        self.count = len(self.transcript.mesh)
        self.weights = np.tile(self.transcript.scheme.weights, self.count)
        # Other levels are tried on the model as it is, corners and all, so without any lifts.
        size, lifted = self.system.z.numel(), self.transcript.system.z.numel()
        self.exact = self.arguments[np.r_[:size, lifted : lifted + size - self.system.nx]]
        self.lengths = self.exact[size]

    @cached_property
    def control_slopes(self) -> Array:
        """What a unit of each control at each stage adds to the programme's objective."""
        program, grid = self.iterate.program, self.transcript.grid
        slopes = tabulate(self.use.element.gradient(), self.arguments, program.parameters, self.worth)[
            self.system.control_rows
        ]
        if grid.lifts:
            # What a control does by way of a corner is priced in the rows that define the lifts.
            use, stages = grid.lift_use, grid.stage_points
            given = (
                use.arguments(self.iterate.columns),
                program.parameters,
                program.worth(use, self.iterate.multipliers),
            )
            slopes = slopes + tabulate(use.element.gradient(), *given)[self.system.control_rows][:, stages]
        return slopes

    def by_interval(self, values: Array) -> Array:
        return values.reshape(self.count, -1)

    def shortfall(self) -> Array:
        """For each interval, what the best other level of any one free-form control would gain."""
        system, parameters = self.system, NO_PARAMETERS
        gains = np.zeros(self.count)
        present = self._value(self.exact)
        ceilings = self._ceilings()
        opening = self.transcript.decisions.inside
        for index, control in enumerate(system.problem.controls.values()):
            if not control.free_form or control.max_change:
                continue
            reach = 3 * self.transcript.scales.controls[index]
            spread = np.linspace(max(control.lower, -reach), min(control.upper, reach), _TRIAL_LEVELS)
            opens, closes = control.window or (-np.inf, np.inf)
            for level in control.levels or spread:
                trial = self.exact.copy()
                trial[1 + system.nx + index], trial[system.z.numel() + 1 + index] = level, 0
                excess = tabulate(system.watch_function, trial[: system.z.numel()], parameters)
                keeps_rules = np.all((excess <= ceilings[0]) & (excess >= ceilings[1]), axis=0)
                allowed = self.by_interval(keeps_rules).all(axis=1) & (opening > opens) & (opening < closes)
                gains = np.fmax(gains, np.where(allowed, present - self._value(trial), 0))
        return gains

    def _value(self, arguments: Array) -> Array:
        outputs = tabulate(self.transcript.scheme.increment(self.system).value, arguments, NO_PARAMETERS)
        return self.by_interval((self.worth * outputs).sum(axis=0)).sum(axis=1)

    def _ceilings(self) -> tuple[Array, Array]:
        """The most and the least that each watched expression may be at each stage."""
        system, ledger = self.system, self.transcript.ledger
        now = tabulate(system.watch_function, self.exact[: system.z.numel()], NO_PARAMETERS)
        most, least = np.full(now.shape, np.inf), np.full(now.shape, -np.inf)
        inside = np.repeat(self.transcript.decisions.inside, len(self.transcript.scheme.stages))
        for rule in ledger.paths:
            chosen = (inside >= rule.first) & (inside < rule.last)
            most[rule.watch, chosen] = np.minimum(most[rule.watch, chosen], now[rule.watch, chosen].clip(0))
            if rule.relation == "==":
                least[rule.watch, chosen] = np.minimum(now[rule.watch, chosen], 0)
        for measure in ledger.measures:
            chosen = (inside >= measure.first) & (inside < measure.last)
            if measure.kind == "peak" and chosen.any():
                most[measure.index, chosen] = np.minimum(
                    most[measure.index, chosen], now[measure.index, chosen].max()
                )
        return most, least

    def report(self, magnitude: float) -> MaximumPrinciple:
        problem, unit, scheme = self.system.problem, self.transcript.objective_unit, self.transcript.scheme
        gap = float(self.shortfall().sum() * abs(unit) / magnitude)
        costates = unit * self.worth[: self.system.nx] / self.weights
        # An arc that was squeezed shut has no length.
        switching = (
            unit * self.control_slopes / (self.weights * np.where(self.lengths > 0, self.lengths, np.inf))
        )
        # An explicit step is priced by the states at its end.
        times = self.arguments[0] + scheme.explicit * self.lengths
        return MaximumPrinciple(
            holds=gap <= 10 * self.iterate.search.tolerance,
            gap=gap,
            times=times.tolist(),
            costates=dict(zip(problem.states, costates.tolist(), strict=True)),
            switching=dict(zip(problem.controls, switching.tolist(), strict=True)),
        )
