"""Numbers that pandas leaves as text: those with grouped digits, or beside words."""

import re
from collections.abc import Callable, Collection
from typing import NoReturn

import numpy as np

MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "n.a.", "null", "none", "nat", "<na>"}
MISSING |= {"-", "--", "---", "–", "—"}
_GAPS = "'’ \u00a0\u2009\u202f"  # What people put between thousands.
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"(< *)?[+–-]?((\d+|(?!.*[eE])[1-9]\d{{0,2}}([{other}{_GAPS}]\d{{3}})+)"
        rf"([{mark}]\d+|\.{{0,{bare}}})|[{mark}]\d+)([eE][+-]?\d+|[dD][+-]\d+)?",
        re.ASCII,
    )
    for mark, other, bare in ((".", ",", 1), (",", ".", 0))  # "5." is a number, but "5," is not.
}
_FOR_PYTHON = {m: str.maketrans(f"{m}dD–", ".ee-", f"<{_OTHER[m]}{_GAPS}") for m in _OTHER}
# Loggers' nines and eights, the ends of 16-bit integers, and the fill values of floats.
_MARKER = re.compile(
    r"-99(\.9+)?|-?(9{3,}(\.9+)?|[67]999|3276[78])|-8{3,}(\.8+)?|-999\.25|65535|-1e\+20"
    r"|-?(1|9\.9\d*|3\.40?\d*|1\.70\d*)e\+3\d"
)
_FAR = 5  # A marker lies this many times the readings' range away from them.

type Refuse = Callable[[int, str], NoReturn]
"""Raises the error about a row's cell, given what is wrong with it."""


def marks_of(cell: str) -> str:
    """The decimal marks with which the cell is a number."""
    return "".join(mark for mark, number in _NUMBER.items() if number.fullmatch(cell))


def value_of(cell: str, mark: str = "") -> float:
    """NaN if the cell is no number."""
    mark = mark or marks_of(cell)[:1]
    if not mark:
        return float(cell) if cell in ("inf", "-inf") else np.nan
    return float(cell.translate(_FOR_PYTHON[mark]))


def read_numbers(
    cells: dict[int, str], values: np.ndarray, usual: str, evident: Collection[str], refuse: Refuse
) -> None:
    """Put the numbers in these rows' cells among the column's `values`.

    The other cells decide whether 1,200 is 1200 or 1.2. Failing that, the `evident` decimal marks
    of other columns do, and then the `usual` one for the file's delimiter.
    """
    unclear, first_with = [], dict[str, int]()
    for row, cell in cells.items():
        if not (marks := marks_of(cell)):
            refuse(row, "is not a plain number. Correct it, or name it with `missing=`.")
        first_with.setdefault(marks, row)
        if len(marks) == 2 and ("." in cell or "," in cell):
            unclear.append(row)
        else:
            values[row] = value_of(cell, marks[0])
    if len(shown := set(first_with) & set(_OTHER)) > 1:
        refuse(max(first_with[m] for m in shown), "has another decimal mark than above. Use one.")
    shown, large = shown or set(evident), (abs(values) >= 100).any()
    if large and any(cells[row][-1] == "0" and usual not in cells[row] for row in unclear):
        shown = shown or {usual}  # What writes 950 without decimals does not write 1.2 as 1,200.
    for row in unclear:
        mark = "." if "." in cells[row] else ","
        if large and shown == {_OTHER[mark]}:
            mark = _OTHER[mark]
        elif shown != {mark} and (mark != usual or shown == {_OTHER[mark]}):
            cure = "Save the file without the latter; if it is the former, add a 0 to this cell."
            refuse(row, f"could hold a decimal mark or a thousands separator. {cure}")
        values[row] = value_of(cells[row], mark)


def markers(values: np.ndarray) -> np.ndarray:
    """Which values are the likes of -9999, and lie far outside the rest."""
    large = np.unique(values[abs(values) >= 99])
    ends = [*large[:_FAR], *large[-_FAR:]]
    # To seven digits as well, for those that were stored in single precision.
    known = [v for v in ends if _MARKER.fullmatch(f"{v:.7g}") or _MARKER.fullmatch(f"{v:.12g}")]
    suspect = np.isin(values, known)
    rest = values[~suspect & ~np.isnan(values)]
    if not rest.any():  # A pulse of 999 among zeros is all that the record has to tell.
        return suspect & ((values <= -999) | (values > 1e9))
    low, high = rest.min(), rest.max()
    # Steady readings have no range, but 999 is still no stranger among 1000s.
    reach = _FAR * max(high - low, 0.1 * abs(rest).max())
    # However large the readings, a marker stands out if none is below zero by more than noise.
    alone_below_zero = (values <= -999) & (low > 0.01 * values)
    return suspect & ((values < low - reach) | (values > high + reach) | alone_below_zero)
