"""Measured columns from a CSV file, as people save them. What is ambiguous is refused."""

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import ProblemError
from .checks import suggest

MOST_BYTES = 20_000_000

_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+|\.)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*|\sin\s.*)$")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_TIME = re.compile(r"(elapsed[ _])?(t|times?|zeit|temps|tiempo|tempo)(_(s|sec|min|h|d|days?))?")
# A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
_COMMENT = re.compile(r"\s*(%|//|#(?!N/A|[A-Z/0]+[!?]))")
_DELIMITERS = ("\t", ";", ",", "|", " ")

type _Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Record:
    """Columns by name, sorted by time. An empty cell is NaN."""

    path: Path
    times: np.ndarray
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    in_order: bool

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its unit and letter case."""
        if name in self.columns:
            return name
        for simplify in (lambda text: _UNIT.sub("", text), _plain):
            matches = [c for c in self.columns if simplify(c) in (name, name.casefold())]
            if len(matches) > 1:
                raise ProblemError(f"{self.path}: {matches} could all be {name!r}. Rename one.")
            if matches:
                return matches[0]
        return None

    def choose(self, name: str | None) -> str:
        """The column of this name, or the only one."""
        if name is None and len(self.columns) == 1:
            return next(iter(self.columns))
        if name is None or (found := self.find(name)) is None:
            cause = "several columns: name one with column=" if name is None else f"no {name!r}"
            raise ProblemError(f"{self.path} has {cause}. {suggest(name, self.columns)}")
        return found

    def pairs(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of the cells that are filled."""
        filled = ~np.isnan(self.columns[column])
        return self.times[filled], self.columns[column][filled]


def read_record(path: Path) -> Record:
    lines = list(enumerate(re.split(r"\r\n|\r|\n", _read_text(path)), start=1))
    content = [(n, line) for n, line in lines if line.strip() and not _is_comment(line)]
    delimiter = max(_DELIMITERS, key=lambda d: _numeric_rows(content[:200], d))
    rows = [(n, cells) for n, line in content if any(cells := _split(line, delimiter))]
    start = _first_data_row(rows)
    if start is None:
        raise ProblemError(
            f"{path} has no row with a time and a value. It needs columns of plain numbers,"
            " separated by commas, semicolons or tabs."
        )
    body, width = rows[start:], _width(rows[start][1])
    # NumPy writes its header as a comment.
    comments = [(n, line.strip().lstrip("#%/")) for n, line in lines[: body[0][0]]]
    commented = [
        (n, _split(line, delimiter)) for n, line in comments if _is_comment(lines[n - 1][1])
    ]
    header = _header(path, rows[:start], width) or _header(path, commented, width, sure=True)
    names = header or [f"column {k + 1}" for k in range(width)]
    body = _without_notes(names, body)
    return _record(path, names, body, _values(path, body, len(names), delimiter))


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MOST_BYTES:
        raise ProblemError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB. Thin its rows.")
    encodings = ["utf-8-sig", "cp1252", "latin-1"]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a").replace("−", "-")
    raise ProblemError(f"{path} is not a text file. Save it as CSV.")


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # A unit stays with its name.
        line = re.sub(r"\s+(?=[(\[])", "", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line[:40]]
    return [cell.strip() for cell in cells]


def _is_numeric(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.casefold() not in _MISSING]
    return bool(filled) and all(_NUMBER.fullmatch(cell) for cell in filled)


def _is_data(cells: list[str]) -> bool:
    """Whether a row is all numbers, or has at least two beside its notes."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return len(cells) > 1 and (
        _is_numeric(cells) or (numbers > 1 and not any(map(_is_time, cells)))
    )


def _numeric_rows(lines: list[tuple[int, str]], delimiter: str) -> tuple[int, int]:
    rows = [cells for _, line in lines if _is_data(cells := _split(line, delimiter))]
    return sum(map(_is_numeric, rows)), len(rows)


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _first_data_row(rows: list[_Row]) -> int | None:
    numeric = (k for k, (_, cells) in enumerate(rows) if _is_data(cells))
    start = next(numeric, None)
    # A damaged first row must be reported as data, not skipped as a title.
    while start and any(_NUMBER.fullmatch(cell) for cell in rows[start - 1][1]):
        if any(map(_is_time, rows[start - 1][1])):
            break
        start -= 1
    return start


def _header(path: Path, rows: list[_Row], width: int, sure: bool = False) -> list[str] | None:
    """The names above the data: the row that names a time, or else the last that is not units."""
    wide = [(n, cells[: _width(cells)]) for n, cells in reversed(rows) if _width(cells) > 1]
    named = [row for row in wide if any(map(_is_time, row[1]))]
    if sure:
        return next((cells for _, cells in named if len(cells) == width), None)
    for line, cells in named or [row for row in wide if any(map(_plain, row[1]))]:
        if len(cells) < width:
            raise ProblemError(
                f"{path}, line {line}: the header has {len(cells)} names but the rows have {width}"
                " cells. With decimal commas, separate the columns by semicolons."
            )
        return cells
    return None


def _plain(name: str) -> str:
    # series.csv guards a name that looks like a formula with an apostrophe.
    return _UNIT.sub("", name).removeprefix("'").casefold()


def _is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(_plain(name)))


def _without_notes(names: list[str], body: list[_Row]) -> list[_Row]:
    """Empty the columns that hold only text, unless one could be the time."""
    times = {k for k, name in enumerate(names) if _is_time(name)} or {0}
    numeric = {k for _, cells in body for k, cell in enumerate(cells) if _NUMBER.fullmatch(cell)}
    notes = set(range(len(names))) - numeric - times
    return [(n, ["" if k in notes else cell for k, cell in enumerate(cells)]) for n, cells in body]


def _values(path: Path, body: list[_Row], width: int, delimiter: str) -> np.ndarray:
    values = np.full((len(body), width), np.nan)
    first_with: dict[str, tuple[int, str]] = {}
    surely_decimal = set()
    for row, (line, cells) in enumerate(body):
        if _width(cells) > width:
            raise ProblemError(
                f"{path}, line {line}: {_width(cells)} cells, where {width} columns were expected."
                " Name every column in a header; with decimal commas, separate by semicolons."
            )
        for column, cell in enumerate(cells[:width]):
            if cell.casefold() in _MISSING:
                continue
            if not _NUMBER.fullmatch(cell) or np.isinf(value := float(cell.replace(",", "."))):
                raise ProblemError(
                    f"{path}, line {line}: {cell[:40]!r} is not a plain number. Correct it, leave"
                    " the cell empty, or start the line with #."
                )
            values[row, column] = value
            for mark in ".,":
                if mark in cell:
                    first_with.setdefault(mark, (line, cell))
                    if not _MAYBE_THOUSANDS.fullmatch(cell):
                        surely_decimal.add(mark)
    usual = "," if delimiter == ";" else "."
    unclear = [m for m in first_with if m != usual and m not in surely_decimal]
    if unclear or len(first_with) > 1:
        line, cell = first_with[unclear[0]] if unclear else max(first_with.values())
        raise ProblemError(
            f"{path}, line {line}: {cell!r} could hold a decimal mark or a thousands separator."
            " Use one kind of decimal mark throughout, and no thousands separators."
        )
    return values


def _record(path: Path, names: list[str], body: list[_Row], values: np.ndarray) -> Record:
    used = [k for k in range(len(names)) if not np.isnan(values[:, k]).all()]
    timed = [k for k in range(len(names)) if _is_time(names[k])]
    if len(timed) > 1:  # Such as a time beside a temperature T.
        timed = [k for k in timed if _UNIT.sub("", names[k]) != "T"]
    if len(timed) > 1:
        raise ProblemError(f"{path}: {[names[k] for k in timed]} could all be the time. Keep one.")
    # A first column with no name holds the row numbers that pandas and R write.
    used = [k for k in used if names[k] or k > 0 or len(used) == 2]
    time = timed[0] if timed else used[0]
    lines = np.array([line for line, _ in body])
    if (empty := np.isnan(values[:, time]) & ~np.isnan(values).all(axis=1)).any():
        raise ProblemError(f"{path}, line {lines[empty][0]}: the time is missing. Fill it in.")
    order = np.argsort(values[:, time], kind="stable")[
        : np.count_nonzero(~np.isnan(values[:, time]))
    ]
    columns = {names[k] or f"column {k + 1}": values[order, k] for k in used if k != time}
    if not columns:
        raise ProblemError(f"{path} has times but no values. Add a column of values.")
    if len(columns) < len(set(used) - {time}):
        raise ProblemError(f"{path}: two columns have the same name. Rename one of {names}.")
    return Record(
        path, values[order, time], columns, lines[order], bool(np.all(np.diff(order) > 0))
    )
