"""Dates as people write them, and their place on a problem's time axis."""

import re
import unicodedata
from calendar import monthrange
from contextlib import suppress
from datetime import date, datetime, timedelta

from epiopt.problem.errors import InputError

DAY_FIRST, MONTH_FIRST = "day first", "month first"
# English, Portuguese and Spanish, by their first three letters.
_MONTH_NAMES = (
    *("jan ene", "feb fev", "mar", "apr abr", "may mai", "jun"),
    *("jul", "aug ago", "sep set", "oct out", "nov", "dec dez dic"),
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_CLOCK = re.compile(
    r"[ T,]+(\d{1,2}):(\d\d)(?::\d\d(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|[+-]00:?00)?$", re.IGNORECASE
)
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0}
_CALENDAR_MONTHS = {"month": 1, "quarter": 3, "year": 12}


def date_readings(text: str) -> dict[str, datetime]:
    """The date that a text means under each order of day and month that fits it."""
    text, hour, minute = unicodedata.normalize("NFKC", text[:60]), 0, 0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
        text, minute = text[: clock.start()], int(clock[2])
    numbers = re.findall("[0-9]+", text)
    words = [
        w for w in re.findall(r"[^\W\d]+", text.lower()) if w not in ("st", "nd", "rd", "th", "de", "of")
    ]
    months = [_MONTHS[word[:3]] for word in words if word[:3] in _MONTHS]
    orders: dict[str, tuple[str, str, str]] = {}
    if len(months) == 1 and len(words) <= 2 and 1 <= len(numbers) <= 2:
        day, year = ["1", *numbers][-2:] if len(numbers[0]) < 4 else [*numbers, "1"][1::-1]
        if len(year) == 4 or len(numbers) == 2:
            orders = dict.fromkeys((DAY_FIRST, MONTH_FIRST), (year, str(months[0]), day))
    elif match := re.fullmatch(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)|(\d{4})[-/](\d\d)", text):
        orders = dict.fromkeys(
            (DAY_FIRST, MONTH_FIRST), (match[1] or match[5], match[3] or match[6], match[4] or "1")
        )
    elif match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)", text):
        orders = {DAY_FIRST: (match[4], match[3], match[1]), MONTH_FIRST: (match[4], match[1], match[3])}
        if match[2] == ".":
            del orders[MONTH_FIRST]
    found = {}
    for order, (year, month, day) in orders.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
        with suppress(ValueError, OverflowError):
            found[order] = datetime(century + int(year), int(month), int(day), hour, minute)
    return found


def numbered_date(number: float) -> datetime | None:
    """The date of a spreadsheet's day number from 1927 to 2118, or of digits such as 20250301."""
    if 10_000 <= number <= 80_000:
        return datetime(1899, 12, 30) + timedelta(days=number)
    if 18_000_000 < number < 23_000_000 and number.is_integer():
        with suppress(ValueError):
            return datetime.strptime(f"{number:.0f}", "%Y%m%d")
    return None


def unit_of(text: str) -> str | None:
    """The unit of time that a text such as 'Months' or 'time (days)' names."""
    words = (word.removesuffix("s") for word in re.findall("[a-z]+", text.lower()))
    return next((word for word in words if word in _DAYS or word in _CALENDAR_MONTHS), None)


def elapsed(origin: date, when: datetime, unit: str) -> float:
    """The time from one date to another. Months and years are those of the calendar."""
    start = origin if isinstance(origin, datetime) else datetime(origin.year, origin.month, origin.day)
    name = unicodedata.normalize("NFKC", unit).strip(" .").lower().removesuffix("s")
    if name in _DAYS:
        return (when - start).total_seconds() / 86400 / _DAYS[name]
    if name not in _CALENDAR_MONTHS:
        hint = f"Set time.unit to one of: {', '.join([*_DAYS, *_CALENDAR_MONTHS])}; or give times as numbers."
        raise InputError("a date needs the problem's unit of time", hint)
    months = 12 * (when.year - start.year) + when.month - start.month
    return (months + (when.day - start.day) / monthrange(when.year, when.month)[1]) / _CALENDAR_MONTHS[name]
