"""From a text file or a spreadsheet to lines, and from a line to its cells."""

import csv
import io
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date, time, timedelta
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ProblemError
from ..checks import one_of, suggest
from .dates import kind_of
from .numerals import MISSING, marks_of

MOST_BYTES = 200_000_000
SAMPLE = 200
"""The number of rows that tell a file's delimiter, and what a column holds."""

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# #N/A and #DIV/0! are cells. A pattern finds line breaks faster than it does ^.
_COMMENT = re.compile(r"\n[ \t]*(?:%(?!\s*[,;\t])|//|#(?!N/A|[A-Z/0]+[!?]))(.*)")


class Text:
    """The `content` begins with a line break, so that its lines count from 1. Comments are blank.

    `rows` has the cells of the first lines that have any, by the line's number.
    """

    def __init__(self, text: str, delimiters: str):
        self._whole = "\n" + text.replace("−", "-").rstrip("\x1a\n")
        self.content = _COMMENT.sub("\n", self._whole)
        top = list(islice(filter(str.strip, _lines(self.content)), 5 * SAMPLE))
        sample = top[:: len(top) // SAMPLE + 1]
        self.delimiter = max(delimiters, key=lambda delimiter: _fitness(delimiter, sample))
        self.rows = dict(islice(_rows(_lines(self.content), self.delimiter), 2 * SAMPLE))

    def comments_above(self, line: int) -> list[list[str]]:
        comments = _COMMENT.findall("\n".join(islice(_lines(self._whole), line)))
        return [cells for _, cells in _rows(map(str.strip, comments), self.delimiter)]


def opened(path: Path, sheet: str | None) -> Text:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MOST_BYTES:
        raise ProblemError(f"{path} is over the limit of {MOST_BYTES // 10**6} MB. Thin its rows.")
    # The name does not tell: many instruments save text as .xls.
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"PK\x03\x04")):
        return _workbook(path, raw, sheet)
    if "\0" in (text := decoded(raw)):
        raise ProblemError(f"{path} is not a text file, nor a spreadsheet. Save it as CSV.")
    return Text(text.replace("\ufeff", ""), "\t;,| ")


def decoded(raw: bytes) -> str:
    import chardet

    found = chardet.detect(raw, include_encodings=_ENCODINGS)["encoding"]
    encoding = "utf-8" if found in (None, "ascii") else found  # It judges by the beginning alone.
    return io.TextIOWrapper(io.BytesIO(raw), encoding, "replace").read()


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer("(?m)^.*", text))


def filled(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if cell.casefold() not in MISSING]


def is_value(cell: str) -> bool:
    return bool(marks_of(cell) or kind_of(cell))


def is_data(cells: list[str]) -> bool:
    """Whether a row is all numbers, or has a number and what could be its time beside its notes."""
    values = sum(map(is_value, cells))
    return len(cells) > 1 and any(map(marks_of, cells)) and values >= min(2, len(filled(cells)))


def written(value: Any) -> str:
    """A value from a spreadsheet or an array, as text that can be read in only one way."""
    if isinstance(value, float):  # The point in 1.234 could set thousands apart.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(value)).removesuffix(".0")
    if isinstance(value, timedelta):
        hours, seconds = divmod(abs(value).total_seconds(), 3600)
        sign = "-" if value.days < 0 else "+"
        return f"{sign}{hours:.0f}:{seconds // 60:02.0f}:{seconds % 60:09.6f}"
    if ods := re.fullmatch(r"(-?)PT(\d+)H(\d\d)M([\d.]+)S", str(value)):  # A duration.
        return f"{ods[1] or '+'}{ods[2]}:{ods[3]}:{ods[4]}"
    return " ".join(str(value).splitlines()).strip()


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """For each row that has cells: the index of its first line, and the cells."""
    if delimiter == " ":  # A unit stays with its name, and PM with its clock time.
        lines = (re.sub(r"[ \t]+", " ", line).strip() for line in lines)
        lines = (re.sub(r" (?=[(\[])|(?<=:\d\d) (?=[AP]M\b)", "", line) for line in lines)
    reader, first = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    with suppress(csv.Error):  # A cell too long for any table ends the search.
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield first, cells
            first = reader.line_num


def _fitness(delimiter: str, lines: list[str]) -> tuple[int, int, int]:
    """How many lines the delimiter splits into values alone, into data of one width, and at all."""
    rows = [cells for _, cells in _rows(lines, delimiter) if is_data(cells)]
    numeric = sum(all(map(is_value, filled(cells))) for cells in rows)
    if delimiter == " " and "\t" in "".join(lines):  # Tabs mark empty cells, so they win a tie.
        return numeric, 0, 0
    widths = Counter(map(len, rows))
    return numeric, max(widths.values(), default=0), sum(delimiter in line for line in lines)


def _workbook(path: Path, raw: bytes, name: str | None) -> Text:
    """The sheet with this name, or else the only visible one with a table."""
    from python_calamine import SheetVisibleEnum, load_workbook

    with _plain_errors(f"{path} as a spreadsheet", "Save it anew as .xlsx, with no password."):
        if raw.startswith(b"PK"):
            _check_unpacked(path, zipfile.ZipFile(io.BytesIO(raw)))
        book = load_workbook(io.BytesIO(raw))
    names = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
    if name is not None:
        name = {s.casefold(): s for s in book.sheet_names}.get(str(name).casefold(), name)
        names = [one_of("sheet", name, book.sheet_names)]
    texts = {}
    for name in names:
        with _plain_errors(f"{name!r} in {path}", "Mend it, or name another with `sheet=`."):
            texts[name] = Text(_with_tabs(book.get_sheet_by_name(name)), "\t")
    tables = [name for name in names if sum(map(is_data, texts[name].rows.values())) > 1]
    if len(tables) > 1:
        raise ProblemError(f"{path} has several tables: give `sheet=`. {suggest('', tables)}")
    return texts[max(tables or names, key=lambda name: len(texts[name].rows))]


def _with_tabs(sheet: Any) -> str:
    """A line for each row, from the first used column on."""
    grid = np.array(sheet.to_python(skip_empty_area=False) or [[""]], dtype=object)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():  # They count in each row.
        grid[top : bottom + 1, left : left + 1] = grid[top : top + 1, left : left + 1]
    for column in (column for column in grid.T if time in map(type, column)):
        # Clock times that run past midnight come as dates in 1900, to which Excel adds a leap day.
        for row, cell in enumerate(column):
            if isinstance(cell, date) and cell.year == 1900:
                column[row] = f"day {int(f'{cell:%j}') + (cell.month > 2)} {cell:%H:%M:%S.%f}"
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerows(map(written, row) for row in grid[:, (sheet.start or (0, 0))[1] :])
    return re.sub("(?m)^#\t", '"#"\t', text.getvalue())  # That names a column, and is no comment.


@contextmanager
def _plain_errors(what: str, cure: str) -> Iterator[None]:
    """A damaged file may raise anything, even a panic of Rust's, which prints its own trace."""
    stderr = os.dup(2)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            yield
    except (ProblemError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = error if isinstance(error, Exception) else "it is damaged"
        raise ProblemError(f"Cannot read {what} ({cause}). {cure}") from None
    finally:
        os.dup2(stderr, 2)
        os.close(stderr)


def _check_unpacked(path: Path, archive: zipfile.ZipFile) -> None:
    parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".bin"))]
    if sum(part.file_size for part in parts) > MOST_BYTES:
        raise ProblemError(f"{path} is over {MOST_BYTES // 10**6} MB unpacked. Save it as CSV.")
    # Calamine takes memory for all the cells up to the farthest, and aborts if there is not enough.
    sheets = (sheet for part in parts for sheet in archive.read(part).split(b"<table:table "))
    if max(map(_extent, sheets), default=0) > MOST_BYTES / 10:
        raise ProblemError(f"{path} has a stray cell far from the rest. Find it with Ctrl+End.")


def _extent(xml: bytes) -> int:
    """About how many cells lie before a sheet's farthest: .xlsx names it, and .ods counts gaps."""
    if used := re.findall(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', xml):
        columns = (reduce(lambda n, letter: 26 * n + letter - 64, c, 0) for c in dict(used))
        return max(columns) * int(used[-1][1])
    rows = re.findall(rb'rows-repeated="(\d+)"', xml.rpartition(b"office:value-type")[0])
    gaps = re.findall(rb'columns-repeated="(\d+)"/><[^>]*value-type', xml)
    return (sum(map(int, rows)) + xml.count(b"<table:table-row")) * max(map(int, gaps), default=1)
