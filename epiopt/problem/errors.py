"""The one error that bad input raises."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice


class InputError(ValueError):
    """Input that epiopt cannot use: where it is, what is wrong, and the likely mend."""

    def __init__(self, cause: str, hint: str = "", key: str = "", source: str = "") -> None:
        super().__init__(cause, hint, key, source)
        self.cause, self.hint, self.key, self.source = cause, hint, key, source

    def __str__(self) -> str:
        message = ": ".join(part for part in (self.source, self.key, self.cause) if part)
        return f"{message}. {self.hint}" if self.hint else message


class Refusal(InputError):
    """A recipe cannot honour part of a problem."""


@contextmanager
def located(key: str = "", source: str = "") -> Iterator[None]:
    """Give the errors raised inside a place, unless they have a more exact one."""
    try:
        yield
    except InputError as error:
        if error.source:
            raise
        raise type(error)(error.cause, error.hint, error.key or key, source) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A hint with the choice nearest to a misspelt word, or else the choices."""
    names = [str(choice) for choice in islice(choices, 2000)]
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(word[:80].casefold(), folded, n=1, cutoff=0.6)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."
