"""CasADi's algebra, and the helpers that move arrays in and out of it."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, Literal

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from epiopt.problem.functions import ELEMENTARY, algebra

Array = NDArray[Any]

_EXACT = {
    **{name: getattr(ca, name) for name in ELEMENTARY},
    "abs": ca.fabs,
    "sign": ca.sign,
    "min": ca.fmin,
    "max": ca.fmax,
    "if_else": ca.if_else,
    # Python's own operators raise on 1/0 and turn (-1)**0.5 complex; these give inf and NaN.
    "/": lambda a, b: ca.SX(a) / b,
    "**": lambda a, b: ca.SX(a) ** b,
}
SYMBOLS = algebra(_EXACT)


# "rounded" smooths each corner. "lifted" writes |d| as a + b, with a − b = d and a·b small, which an
# interior-point method settles far more surely, at the price of two variables at every point.
Treatment = Literal["sharp", "rounded", "lifted"]


class Corners:
    """An algebra that records where expressions bend or jump, and treats the corners that a plan can move.

    One that depends on time alone stays sharp, because the mesh and the integrator break there.
    """

    def __init__(self, movable: ca.SX, treatment: Treatment) -> None:
        self.movable, self.treatment = movable, treatment
        self.distances: list[ca.SX] = []
        self.widths: list[ca.SX] = []
        self.lifts: dict[int, ca.SX] = {}  # (a, b), by the number of the corner
        self.jumps: list[ca.SX] = []
        self.scheduled: list[ca.SX] = []
        self.algebra = algebra(
            {
                **_EXACT,
                "abs": lambda x: self._corner(x, ca.fabs(x), lambda size: size),
                "min": lambda a, b: self._corner(a - b, ca.fmin(a, b), lambda size: (a + b - size) / 2),
                "max": lambda a, b: self._corner(a - b, ca.fmax(a, b), lambda size: (a + b + size) / 2),
                "sign": lambda x: self._jump(self._corner(x, ca.sign(x), lambda size: x / size, jumps=True)),
                "<": lambda a, b: self._above(b, a, ca.SX(a) < b),
                "<=": lambda a, b: self._above(b, a, ca.SX(a) <= b),
                ">": lambda a, b: self._above(a, b, ca.SX(a) > b),
                ">=": lambda a, b: self._above(a, b, ca.SX(a) >= b),
                "==": lambda a, b: self._jump(ca.SX(a) == b),
                "floor": lambda x: self._jump(ca.floor(x)),
                "ceil": lambda x: self._jump(ca.ceil(x)),
                "if_else": self._choose,
            }
        )

    def _moves(self, value: Any) -> bool:
        return bool(ca.depends_on(ca.SX(value), self.movable))

    def _corner(
        self, distance: Any, sharp: Any, from_size: Callable[[ca.SX], Any], jumps: bool = False
    ) -> Any:
        if not self._moves(distance):
            self.scheduled.append(ca.sign(ca.SX(distance)))
            return sharp
        self.distances.append(distance)
        if self.treatment == "sharp":
            return sharp
        self.widths.append(ca.SX.sym("width"))
        if self.treatment == "lifted" and not jumps:
            parts = self.lifts[len(self.distances) - 1] = ca.SX.sym("lift", 2)
            self.movable = ca.vertcat(self.movable, parts)
            return from_size(ca.sum1(parts))
        return from_size(ca.sqrt(distance**2 + self.widths[-1] ** 2))

    def _jump(self, value: Any) -> Any:
        (self.jumps if self._moves(value) else self.scheduled).append(ca.SX(value))
        return value

    def _above(self, high: Any, low: Any, sharp: Any) -> Any:
        return self._jump(
            self._corner(high - low, sharp, lambda size: (1 + (high - low) / size) / 2, jumps=True)
        )

    def _choose(self, condition: Any, yes: Any, no: Any) -> Any:
        if self.widths and ca.depends_on(ca.SX(condition), column(self.widths)):
            return condition * yes + (1 - condition) * no
        return ca.if_else(ca.SX(condition), yes, no)


def column(entries: Any) -> ca.SX:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *entries))


def depends(expressions: ca.SX, symbols: ca.SX) -> Array:
    """For each expression, whether it uses any of the symbols."""
    uses = np.zeros(expressions.numel(), bool)
    if expressions.numel() and symbols.numel():
        uses[ca.jacobian_sparsity(expressions, symbols).row()] = True
    return uses


def tabulate(function: ca.Function, *columns: Array) -> Array:
    """A function's one output for each column of its inputs. A vector serves every column."""
    count = max((array.shape[1] for array in columns if array.ndim == 2), default=1)
    result = np.zeros((function.nnz_out(0), count), order="F")
    if result.size:
        # A buffer reads NumPy's memory in place, which is many times faster than a call.
        buffer, run = (function if count == 1 else function.map(count)).buffer()
        inputs = [
            np.asfortranarray(np.broadcast_to(a if a.ndim == 2 else a[:, None], (len(a), count)), float)
            for a in columns
        ]
        for index, array in enumerate(inputs):
            if array.size:
                buffer.set_arg(index, memoryview(array.ravel(order="F")))  # type: ignore[arg-type]
        buffer.set_res(0, memoryview(result.ravel(order="F")))  # type: ignore[arg-type]
        run()
    return result


@contextmanager
def hushed() -> Iterator[None]:
    """Swallow what CasADi prints about failures that epiopt handles itself."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield
