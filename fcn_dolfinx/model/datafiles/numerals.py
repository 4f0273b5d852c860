"""Numbers that pandas leaves as text: those with grouped digits, or beside words."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "n.a.", "null", "none", "nat", "<na>"}
MISSING |= {"-", "--", "---", "–", "—"}
NOT_A_NUMBER = "is not a plain number. Correct it, or name it with `missing=`."
_GAPS = "'’ \u00a0\u2009\u202f"  # What people put between thousands.
_NUMBER = {
    mark: re.compile(
        rf"(< *)?[+–-]?((\d+|(?!.*[eE])[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+)"
        rf"([{mark}]\d+|\.{{0,{bare}}})|[{mark}]\d+)([eE][+-]?\d+|[dD][+-]\d+)?",
        re.ASCII,
    )
    for mark, other, bare in (".,1", ",.0")  # "5." is a number, but "5," is not.
}
_FOR_PYTHON = {a: str.maketrans(f"{a}dD–", ".ee-", f"<{b}{_GAPS}") for a, b in (".,", ",.")}
# Loggers' nines and eights, the ends of 16-bit integers, and the fill values of floats.
_MARKER = re.compile(
    r"-99(\.9+)?|-?(9{3,}(\.9+)?|[67]999|3276[78])|-8{3,}(\.8+)?|-999\.25|65535|-1e\+20"
    r"|-?(1|9\.9\d*|3\.40?\d*|1\.70\d*)e\+3\d"
)

type Refuse = Callable[[Any, str], None]
"""Raises an error about the first cell that is marked as wrong, given what is wrong with it."""


def marks_of(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, number in _NUMBER.items() if number.fullmatch(cell))


def value_of(cell: str, mark: str = "") -> float:
    """NaN if the cell is no number."""
    if mark := mark or marks_of(cell)[:1]:
        return float(cell.translate(_FOR_PYTHON[mark]))
    return float(cell) if cell in ("inf", "-inf") else np.nan


def read_numbers(
    cells: np.ndarray, largest: float, mark: str, is_evident: bool, refuse: Refuse
) -> list[float]:
    """The numbers in a column's cells of text, beside others of which this is the `largest`.

    The column decides whether 1,200 is 1200 or 1.2. Failing that, the file's decimal `mark` does.
    """
    marks = np.array(list(map(marks_of, cells)), dtype=str)
    refuse(marks == "", NOT_A_NUMBER)
    if shown := [one for one in dict.fromkeys(marks) if len(one) == 1]:
        mark, is_evident = shown[0], True
    refuse(np.strings.find(marks, mark) < 0, "has another decimal mark than above. Use one.")
    values = [value_of(cell, mark) for cell in cells]
    grouped = (marks == ".,") & (np.strings.find(cells, ".,".strip(mark)) >= 0)
    # What writes 950 without decimals does not write 1.2 as 1,200.
    is_evident = is_evident or any(cell.endswith("0") for cell in cells[grouped])
    if not (is_evident and abs(np.array(values)[~grouped]).max(initial=largest) >= 100):
        cure = "Save the file without the latter; if it is the former, add a 0 to this cell."
        refuse(grouped, f"could hold a decimal mark or a thousands separator. {cure}")
    return values


def markers(values: np.ndarray) -> np.ndarray:
    """Which values are the likes of -9999, and lie far outside the rest."""
    large = np.unique(values[abs(values) >= 99])
    # To seven digits as well, for those that were stored in single precision.
    ends = [(v, f"{v:.{digits}g}") for v in (*large[:5], *large[-5:]) for digits in (7, 12)]
    suspect = np.isin(values, [v for v, text in ends if _MARKER.fullmatch(text)])
    rest = values[~suspect & ~np.isnan(values)]
    if not rest.any():  # A pulse of 999 among zeros is all that the record has to tell.
        return suspect & ((values <= -999) | (values > 1e9))
    low, high = rest.min(), rest.max()
    # Far is five times the range. Steady readings have none, but 999 is no stranger among 1000s.
    reach = 5 * max(high - low, 0.1 * abs(rest).max())
    # However large the readings, a marker stands out if none is below zero by more than noise.
    alone_below_zero = (values <= -999) & (low > 0.01 * values)
    return suspect & ((values < low - reach) | (values > high + reach) | alone_below_zero)
