"""Exact derivatives of a run in the free parameters, by carrying them along as further states."""

from copy import copy

import casadi as ca

from epiopt.dynamics.symbolic import column
from epiopt.dynamics.system import System


def with_sensitivities(system: System) -> System:
    """A system whose integrals and watched values are followed by their slopes, parameter by parameter."""
    nx, count = system.nx, system.p.numel()
    slopes = ca.SX.sym("slope", nx, count)

    def along(expressions: ca.SX) -> ca.SX:
        return ca.densify(ca.jacobian(expressions, system.x) @ slopes + ca.jacobian(expressions, system.p))

    def widened(changes: ca.SX) -> ca.SX:
        derived = along(changes)
        return column([changes[:nx], ca.vec(derived[:nx, :]), changes[nx:, 0], ca.vec(derived[nx:, :])])

    wide = copy(system)
    wide.forget_built()
    wide.x, wide.nx = ca.vertcat(system.x, ca.vec(slopes)), nx * (1 + count)
    wide.z = ca.vertcat(system.t, wide.x, system.u, system.s)
    wide.initial = column([system.initial, ca.vec(ca.jacobian(system.initial, system.p))])
    wide.rates, wide.impulse = widened(system.rates), widened(system.impulse)
    wide.watched = column([system.watched, ca.vec(along(system.watched))])
    return wide
