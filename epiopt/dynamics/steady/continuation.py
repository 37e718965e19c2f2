"""Following a branch of equilibria as one quantity changes, through folds, by pseudo-arclength steps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from epiopt.dynamics.steady.model import Steady
from epiopt.dynamics.symbolic import Array

_LONGEST_STEP = 0.08
_MOST_STEPS = 1500
# How much the whole range of the quantity counts for, against a state changing by its own size.
_RANGE_WEIGHT = 4.0


@dataclass
class Branch:
    """Points are states followed by the position, from 0 to 1, in the quantity's range."""

    points: list[Array] = field(default_factory=list)
    stable: list[bool] = field(default_factory=list)
    events: list[tuple[str, Array]] = field(
        default_factory=list
    )  # "fold", "crossing", "oscillation", or "face" where a state reaches zero


class Follower:
    def __init__(self, steady: Steady, setting_at: Callable[[float], Array], sizes: Array) -> None:
        self.steady, self.setting_at, self.sizes = steady, setting_at, sizes

    def both_ways(self, x: Array, position: float) -> Branch:
        down, up = (self.one_way(x, position, way) for way in (-1, 1))
        return Branch(down.points[:0:-1] + up.points, down.stable[:0:-1] + up.stable, down.events + up.events)

    def one_way(self, x: Array, position: float, way: int, until_fold: bool = False) -> Branch:
        point, step = np.append(x, position), _LONGEST_STEP / 4
        tangent = self._tangent(point, np.append(np.zeros(len(x)), way))
        branch, lead = Branch([point], [self._lead(point) < 0]), self._lead(point)
        while len(branch.points) < _MOST_STEPS and step > 1e-9:
            ahead = self._advance(point, tangent, step)
            turned = tangent if ahead is None else self._tangent(ahead, tangent)
            if ahead is None or self._angle(tangent, turned, point) < 0.99:
                step /= 2
                continue
            leaves = not self._is_inside(ahead)
            if leaves:
                ahead, step = self._last_where(self._is_inside, point, tangent, step)
                turned = self._tangent(ahead, tangent)
            on_face = leaves and 1e-7 < ahead[-1] < 1 - 1e-7
            if turned[-1] * tangent[-1] < 0 and not on_face:
                fold = self._last_where(partial(self._keeps_direction, tangent), point, tangent, step)[0]
                self._mark(branch, "fold", fold)
            elif (self._lead(ahead) < 0) != (lead < 0) and not on_face:
                change = self._last_where(partial(self._keeps_stability, lead), point, tangent, step)[0]
                values = self.steady.describe(change[:-1], self.setting_at(change[-1])).eigenvalues
                self._mark(
                    branch,
                    "crossing"
                    if np.abs(values).min() < 1e-6 * np.abs(values).max() or len(values) == 1
                    else "oscillation",
                    change,
                )
            if on_face:
                self._mark(
                    branch,
                    "face",
                    np.append(np.where(np.abs(ahead[:-1]) < 1e-7 * self.sizes, 0, ahead[:-1]), ahead[-1]),
                )
                break
            point, tangent, lead, step = ahead, turned, self._lead(ahead), min(1.6 * step, _LONGEST_STEP)
            branch.points.append(point)
            branch.stable.append(lead < 0)
            closed = (
                len(branch.points) > 10
                and np.linalg.norm((point - branch.points[0]) / self._scale(point)) < step / 2
            )
            if (
                leaves
                or closed
                or (until_fold and any(kind == "fold" for kind, _ in branch.events))
                or np.any(np.abs(point[:-1]) > 1e9 * self.sizes)
            ):
                break
        return branch

    def _mark(self, branch: Branch, kind: str, point: Array) -> None:
        branch.events.append((kind, point))
        branch.points.append(point)
        branch.stable.append(branch.stable[-1])

    def _scale(self, point: Array) -> Array:
        return np.append(
            (np.abs(point[:-1]) + 0.05 * self.sizes) * np.sqrt(len(self.sizes)), 1 / _RANGE_WEIGHT
        )

    def _angle(self, first: Array, second: Array, point: Array) -> float:
        a, b = first / self._scale(point), second / self._scale(point)
        return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))

    def _lead(self, point: Array) -> float:
        return self.steady.lead(self.steady.describe(point[:-1], self.setting_at(point[-1])).eigenvalues)

    def _keeps_direction(self, tangent: Array, at: Array) -> bool:
        return bool((self._tangent(at, tangent)[-1] > 0) == (tangent[-1] > 0))

    def _keeps_stability(self, lead: float, at: Array) -> bool:
        return (self._lead(at) < 0) == (lead < 0)

    def _is_inside(self, point: Array) -> bool:
        return bool(
            0 <= point[-1] <= 1 and np.all((point[:-1] >= -1e-12 * self.sizes) | ~self.steady.never_negative)
        )

    def _linearise(self, point: Array) -> tuple[Array, Array]:
        """The residual and its Jacobian in scaled coordinates. The last column only steers, so a
        difference will do.
        """
        settings = np.column_stack([self.setting_at(point[-1]), self.setting_at(point[-1] + 1e-7)])
        residuals, jacobians = self.steady.linearise(point[:-1], settings)
        matrix = np.column_stack([jacobians[0], (residuals[1] - residuals[0]) / 1e-7]) * self._scale(point)
        rows = np.abs(matrix).max(axis=1) + 1e-300
        return residuals[0] / rows, matrix / rows[:, None]

    def _tangent(self, point: Array, like: Array) -> Array:
        scale = self._scale(point)
        matrix = np.nan_to_num(np.vstack([self._linearise(point)[1], like / scale]))
        direction = np.linalg.lstsq(matrix, np.eye(len(point))[-1], rcond=1e-14)[0]
        return np.asarray(direction / (np.linalg.norm(direction) or 1) * scale)

    def _advance(self, point: Array, tangent: Array, step: float) -> Array | None:
        ahead = point + step * tangent
        for _ in range(8):
            residual, matrix = self._linearise(ahead)
            if not np.all(np.isfinite(matrix)) or not np.all(np.isfinite(residual)):
                return None
            scale = self._scale(ahead)
            change = np.linalg.lstsq(
                np.vstack([matrix, tangent / scale]), np.append(-residual, 0), rcond=1e-14
            )[0]
            ahead = ahead + change * scale
            if np.abs(change).max() < 1e-10:
                return ahead
            if np.abs(change).max() > step + 1e-6:
                return None
        return None

    def _last_where(
        self, holds: Callable[[Array], bool], point: Array, tangent: Array, step: float
    ) -> tuple[Array, float]:
        """Bisect one step for the last point at which something still holds."""
        low, high, last = 0.0, step, point
        while high - low > 1e-10:
            middle = self._advance(point, tangent, (low + high) / 2)
            if middle is not None and holds(middle):
                low, last = (low + high) / 2, middle
            else:
                high = (low + high) / 2
        return last, low
