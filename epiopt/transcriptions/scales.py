"""The sizes by which a programme is made free of units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiopt.dynamics.symbolic import Array


@dataclass(frozen=True, eq=False)
class Scales:
    progress: Array  # shares of the horizon
    states: Array  # the size of each state at each of those
    controls: Array
    integrals: Array
    watched: Array
    rules: Mapping[str, float]
    objective: float
    # Bounds that keep the search among sensible states, in units of their size. They are no part
    # of the problem, so the test of optimality ignores them.
    guide_rails: Array
    corners: Array  # how far from each corner the model usually is
    rounding: float  # the share of that over which corners are rounded off

    def states_at(self, progress: Array) -> Array:
        return self.states[:, np.searchsorted(self.progress, progress).clip(0, len(self.progress) - 1)]
