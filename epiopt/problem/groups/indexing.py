"""Expressions with subscripts and sums, as plain ones for one member."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from math import prod

from epiopt.problem import limits
from epiopt.problem.errors import InputError, shown, suggest
from epiopt.problem.expressions import SUBSCRIPT, Call, Expression, Name, Number, written
from epiopt.problem.groups.heads import Groups, Head, member_name

# Each variable's group, and the position in it. A group's own name is the variable that bare names use.
Bindings = Mapping[str, tuple[str, int]]


@dataclass
class Indexer:
    groups: Groups
    heads: Mapping[str, Head]
    nodes: int = 0
    positions: dict[str, dict[str, int]] = field(init=False)

    def __post_init__(self) -> None:
        self.positions = {
            name: {member: k for k, member in enumerate(members)} for name, members in self.groups.items()
        }

    def bind(self, head: Head, members: tuple[str, ...]) -> Bindings:
        bound = {}
        for variable, group, member in zip(head.variables, head.groups, members, strict=True):
            bound[variable] = (group, self.positions[group][member])
            if head.groups.count(group) == 1:
                bound[group] = bound[variable]
        return {name: value for name, value in bound.items() if head.variables.count(name) < 2}

    def expand(self, expression: Expression, bound: Bindings) -> Expression:
        self.nodes += 1
        if self.nodes > limits.EXPANDED_TERMS:
            raise InputError(
                f"expands to more than the limit of {limits.EXPANDED_TERMS:,} terms",
                "Use fewer or smaller groups.",
            )
        if isinstance(expression, Number):
            return expression
        if isinstance(expression, Name) or expression.function == SUBSCRIPT:
            name = self.reference(expression, bound)
            return Name(name) if name else Number(0)
        if expression.function == "sum":
            return self._sum(expression, bound)
        if expression.function == "position":
            return Number(self._variable(expression.arguments[0], bound)[1])
        return Call(
            expression.function, tuple(self.expand(argument, bound) for argument in expression.arguments)
        )

    def size(self, expression: Expression) -> int:
        """The number of terms that `expand` makes."""
        if not isinstance(expression, Call) or expression.function in (SUBSCRIPT, "position"):
            return 1
        if expression.function == "sum":
            repeats = prod(len(self.groups[group]) for _, group in self._loops(expression))
            return 1 + repeats * self.size(expression.arguments[0])
        return 1 + sum(map(self.size, expression.arguments))

    def reference(self, expression: Expression, bound: Bindings) -> str | None:
        """The member that a name stands for here, or None if a shift leads past the end of its group."""
        parts: tuple[Expression, ...] = (expression,)
        if isinstance(expression, Call) and expression.function == SUBSCRIPT:
            parts = expression.arguments
        subject, *indices = parts
        if not isinstance(subject, Name):
            raise InputError(f"{shown(written(expression))} is not a state", "Give a state's name.")
        head = self.heads.get(subject.name)
        if head is None and indices:
            hint = (
                suggest(subject.name, self.heads)
                if self.heads
                else "Expressions are arithmetic only; brackets need [groups]."
            )
            raise InputError(f"'{subject.name}' is not indexed by any group", hint)
        if head is None:
            return subject.name
        if not indices:
            for group in head.groups:
                if group not in bound or head.groups.count(group) > 1:
                    hint = (
                        f"Write sum({subject.name}), name a member in brackets, "
                        f"or index this entry by {group} too."
                    )
                    raise InputError(f"'{subject.name}' has a value for each {group}", hint)
            indices = [Name(group) for group in head.groups]
        if len(indices) != len(head.groups):
            raise InputError(
                f"'{subject.name}' takes {len(head.groups)} indices", f"They are: {', '.join(head.groups)}."
            )
        places = [
            self._position(index, group, bound) for index, group in zip(indices, head.groups, strict=True)
        ]
        if not all(
            0 <= place < len(self.groups[group]) for place, group in zip(places, head.groups, strict=True)
        ):
            return None
        return member_name(
            head.family,
            tuple(self.groups[group][place] for place, group in zip(places, head.groups, strict=True)),
        )

    def _variable(self, index: Expression, bound: Bindings) -> tuple[str, int]:
        if not (isinstance(index, Name) and index.name in bound):
            raise InputError(f"{shown(written(index))} is not an index here", suggest(written(index), bound))
        return bound[index.name]

    def _position(self, index: Expression, group: str, bound: Bindings) -> int:
        if isinstance(index, Call) and index.function == "+" and len(index.arguments) == 2:
            step = written(index.arguments[1])
            if step.lstrip("-").isdecimal():
                return self._position(index.arguments[0], group, bound) + int(step)
        if isinstance(index, Name) and index.name in bound:
            if bound[index.name][0] != group:
                cause = f"'{index.name}' runs over {bound[index.name][0]}, where {group} is needed"
                raise InputError(cause, "Check the order of the indices.")
            return bound[index.name][1]
        member = written(index).strip("'")
        if member not in self.positions[group]:
            raise InputError(
                f"{shown(member)} is not a member of '{group}'", suggest(member, self.groups[group])
            )
        return self.positions[group][member]

    def _loops(self, total: Call) -> list[tuple[str, str]]:
        """The variables of a sum, each with its group."""
        body, *ranges = total.arguments
        pairs = [r.arguments if isinstance(r, Call) and r.function == "in" else (r, r) for r in ranges]
        loops = [(written(variable), written(group)) for variable, group in pairs] or [
            (g, g) for g in self._groups_in(body)
        ]
        if not loops:
            raise InputError(
                "sum() finds no group to sum over", "Write sum(e, group), or integral(e) to add up over time."
            )
        for _, group in loops:
            if group not in self.groups:
                raise InputError(f"unknown group {shown(group)}", suggest(group, self.groups))
        return loops

    def _sum(self, total: Call, bound: Bindings) -> Expression:
        body, loops = total.arguments[0], self._loops(total)
        terms = [
            self.expand(
                body,
                {
                    **bound,
                    **{variable: (group, k) for (variable, group), k in zip(loops, places, strict=True)},
                },
            )
            for places in product(*(range(len(self.groups[group])) for _, group in loops))
        ]
        return Call("+", tuple(terms))

    def _groups_in(self, expression: Expression) -> list[str]:
        """The groups that bare names, and indices named after a group, leave open."""
        if isinstance(expression, Name):
            return (
                list(dict.fromkeys(self.heads[expression.name].groups))
                if expression.name in self.heads
                else []
            )
        if isinstance(expression, Number) or expression.function == "sum":
            return []
        if expression.function in (SUBSCRIPT, "position"):
            return [
                name for index in expression.arguments if (name := written(index).split()[0]) in self.groups
            ]
        return list(
            dict.fromkeys(group for argument in expression.arguments for group in self._groups_in(argument))
        )
