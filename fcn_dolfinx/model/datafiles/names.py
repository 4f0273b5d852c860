"""What a column's name says: whether it is a time or a place, and in which unit."""

import re
from collections.abc import Iterable
from typing import Any

from ...errors import ProblemError

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "y": 365.25 * 86400}
_SIZES: dict[str, dict[str, float]] = {
    "t": {"ns": 1e-9, "[µμu]s|microseconds?": 1e-6, "ms|msec|milliseconds?": 1e-3}
    | {"s|se[ck]s?|seconds?|sekunden": 1, "mins?|minute[sn]?": 60, "h|hrs?|hours?|stunden": 3600}
    | {"d|days?|tage?|jours?": 86400, "wks?|weeks?": 7 * 86400, "months?": SECONDS["y"] / 12}
    | {"[ay]|yrs?|years?|jahre?": SECONDS["y"]},
    # In nanometres, so that the ratios are exact. Symbols keep their case: mM is a concentration.
    "x": {"(?-i:nm)": 1, "(?-i:[µμu]m)|microns?": 1e3, "(?-i:mm)|millimet(re|er)s?": 1e6}
    | {"(?-i:cm)|centimet(re|er)s?": 1e7, "(?-i:dm)": 1e8, "(?-i:m)|met(re|er)s?": 1e9}
    | {"km": 1e12, "in|inch(es)?": 25.4e6, "ft|feet": 304.8e6},
}
_TIME = "times?|zeit|temps|tiempo|tempo"
_SPANS = "(sec|second|min|minute|hr|hour|day|week|month|year)s?"
TIME = re.compile(rf"(elapsed[ _])?(t|{_TIME})(,?[ _]({_SPANS}|ms|[shd]))?")
TIME_LIKE = re.compile(rf"{TIME.pattern}|(.*[ _.])?({_TIME})([ _.].*)?|(elapsed[ _])?{_SPANS}")
DATE = re.compile(r"(.*[ _.])?(date|datum|fecha|date_?time|time_?stamp)([\W_].*)?")
PLACE = re.compile(
    r"([xyzr]|pos)([\W_].*)?|.*(depth|distance|position|radius|height|tiefe|profondeur).*"
)
AXIS = re.compile(f"{TIME_LIKE.pattern}|{DATE.pattern}|{PLACE.pattern}")
LABEL = re.compile(
    r"#|(no|nr|num|number|nummer|index|idx|id|row|record|scan|sample|obs|unnamed: 0)\.?"
    r"|.*[ _](no|nr|id|#)\.?|(row|record|scan|sample)[ _]number"
)
_UNIT = re.compile(r"\s*(?:[(（](.*)[)）]|\[(.*)\]|/(.*)|\sin\s(.*))$")


def without_unit(name: str) -> str:
    return _UNIT.sub("", name)


def plain(name: str) -> str:
    # series.csv guards a name that looks like a formula with an apostrophe.
    return without_unit(name).removeprefix("'").casefold()


def any_named(pattern: re.Pattern[str], names: Iterable[str]) -> bool:
    return any(pattern.fullmatch(plain(name)) for name in names)


def size_of(unit: str, axes: str = "tx") -> float | None:
    """Of a unit of time ("t") or of length ("x"), which may go on, as in "days after dosing"."""
    word = re.split(r"[,)\]]| (?=[^\W\d]{2})", unit.strip("([ "))[0].rstrip(". ")
    sizes = (item for axis in axes for item in _SIZES[axis].items())
    return next((size for spelling, size in sizes if re.fullmatch(spelling, word, re.I)), None)


def unit_in(name: str) -> str:
    """As in "t (h)", "t/h", "time in h", "depth_mm" or "hours"; empty if there is none."""
    if stated := _UNIT.search(name):
        return "".join(stated.groups("")).strip()
    first, *rest = re.split(r"[\s_,.]+", name)
    # A lone letter is a name, as y and h are, and so is the y of "pos y".
    words = [word for word in rest[-1:] if word != "y"] + [first] * (len(first) > 1)
    return next(filter(size_of, words), "")


def is_place(name: str) -> bool:
    is_length = size_of(unit_in(name) or name, "x") and not any_named(TIME_LIKE, [name])
    return any_named(PLACE, [name]) or bool(is_length)


def stated_in(name: str, axis: str) -> tuple[float, str] | None:
    """The time ("t") or place ("x") and its unit, in a header like "Year 2", "5 cm" or "t=0.5"."""
    if size_of(bracketed := unit_in(name), axis) and name.endswith((")", "]")):
        name = f"{without_unit(name)} {bracketed}"
    name = re.sub(r"\s*[(\[]\D*$", "", name)  # The values' own unit.
    number = r"-?(?:\d*[.,])?\d+(?:e[+-]?\d+)?"
    if not (parts := re.fullmatch(rf"([^\W\d_]*)([\s=_]*)({number})[\s_]*([^\W\d_]*)", name)):
        return None
    word, gap, value, unit = parts.groups()
    if word and not gap and not unit and len(word) == 1:  # T1 and x2 only number the columns.
        return None
    is_unit = len(word) > 1 and size_of(word, axis)
    is_axis = not word or is_unit or any_named(TIME if axis == "t" else PLACE, [word])
    if (size_of(unit, axis) if unit else is_axis) and "rep" not in word.casefold():
        return float(value.replace(",", ".")), unit or (word if is_unit else "")
    return None


def converted(values: Any, unit: str | None, wanted: str | None, axis: str, label: str) -> Any:
    """Times or lengths in the `wanted` unit, if both units are stated."""
    if not unit or not wanted or unit.casefold() == wanted.casefold():
        return values
    size, wanted_size = size_of(unit, axis), size_of(wanted, axis)
    if not size or not wanted_size:
        cure = "give the factor as `time_scale=`" if axis == "t" else "state the same for both"
        raise ProblemError(
            f"{label} is in {unit!r}, which cannot be converted to {wanted!r}. Use units such as"
            f" {'s, min, h, d and y' if axis == 't' else 'mm, cm and m'}, or {cure}."
        )
    return values if size == wanted_size else values * size / wanted_size
