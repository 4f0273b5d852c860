"""From a text file or a spreadsheet to columns of cells, each a float or else text."""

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
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ProblemError
from ..checks import one_of, suggest
from .dates import kind_of
from .numerals import MISSING, marks_of

MOST_BYTES = 200_000_000
SAMPLE = 200
"""So many rows are enough to tell a file's delimiter, and what a column holds."""

_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
_COMMENT = r"[ \t]*(?:%(?!\s*[,;\t])|//|#(?!N/A|[A-Z/0]+[!?]))"  # But #N/A and #DIV/0! are cells.

type Rows = dict[int, list[str]]
"""The cells of each line that has any, by its number."""


def opened(path: Path, sheet: str | None) -> "Text":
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
    return Text(path, text.replace("\ufeff", "").rstrip("\x1a"), "\t;,| ")


def decoded(raw: bytes) -> str:
    import chardet

    found = chardet.detect(raw, include_encodings=_ENCODINGS)
    return io.TextIOWrapper(io.BytesIO(raw), found["encoding"] or "utf-8", "replace").read()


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
        hours, rest = divmod(abs(value), timedelta(hours=1))
        clock = str(timedelta(seconds=rest.total_seconds()))[1:]
        return f"{'-' if value < timedelta(0) else '+'}{hours}{clock}"
    if ods := re.fullmatch(r"(-?)PT(\d+)H(\d\d)M([\d.]+)S", str(value)):  # A duration.
        return f"{ods[1] or '+'}{ods[2]}:{ods[3]}:{ods[4]}"
    return " ".join(str(value).splitlines()).strip()


class Text:
    """`rows` and `comments` are those at the top, in which the table's start is sought."""

    def __init__(self, path: Path, text: str, delimiters: str):
        text = "\n" + text.replace("−", "-")  # A pattern finds line breaks faster than it does ^.
        self.path, self._text = path, re.sub(rf"\n{_COMMENT}.*", "\n", text)
        top = self._text.count("\n", 0, len(self._text) - len(self._text.lstrip())) + 5 * SAMPLE
        lines, whole = (each.split("\n", top)[1:top] for each in (self._text, text))
        sample = list(filter(str.strip, lines))
        sample = sample[:: len(sample) // SAMPLE + 1]
        self.delimiter = max(delimiters, key=lambda delimiter: _fitness(delimiter, sample))
        self.rows = _rows(lines, self.delimiter)
        notes = ["" if lines[k] else line.lstrip("#%/ \t") for k, line in enumerate(whole)]
        self.comments = _rows(notes, self.delimiter)

    def columns(self, first: int, width: int, mark: str) -> tuple[np.ndarray, list[np.ndarray]]:
        """From this line on: each row's line, and the columns. An empty cell is NaN or ""."""
        import pandas as pd

        body, spaced = self._text.split("\n", first)[-1].rstrip(), self.delimiter == " "
        if spaced:
            body = body.replace(" AM", "AM").replace(" PM", "PM")
        try:
            # In chunks, so that a word among the numbers turns only a few of them into text.
            reader = pd.read_csv(
                io.BytesIO(("\n" * (first - 1) + body).encode()),  # Its messages count the lines.
                sep=r"\s+" if spaced else self.delimiter,
                names=range(width),
                decimal=mark,
                na_values=["NaN", "NAN", "nan", "NA", "#N/A"] + [""] * (not spaced),
                keep_default_na=False,
                skiprows=first - 1,
                skip_blank_lines=False,
                skipinitialspace=True,
                float_precision="round_trip",
                chunksize=2**15,
                low_memory=False,
            )
            chunks = [[_cells(chunk[k]) for k in chunk] for chunk in reader]
        except pd.errors.ParserError as error:
            cause = str(error).split(": ")[-1].strip()
            cure = "Close every quote, and name every column in the header."
            raise ProblemError(f"{self.path}: {cause}. {cure}") from None
        columns = [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
        breaks = np.zeros(len(columns[0]), dtype=int)
        for k, column in enumerate(columns if len(breaks) <= body.count("\n") else []):
            # Quoted cells hold line breaks. But a ditto mark must not swallow rows of data.
            for row, cell in enumerate(map(str, column)):
                more = cell.split("\n")[1:]
                if more and any(is_data(c) and c[k:] for c in _rows(more, self.delimiter).values()):
                    raise ProblemError(
                        f"{self.path}, line {first + row + breaks[:row].sum()}: a quote opens here,"
                        " and takes in the rows below. Remove it, or the cell's line breaks."
                    )
                breaks[row] += len(more)
        return first + np.cumsum(breaks + 1) - breaks - 1, columns


def _cells(column: Any) -> np.ndarray:
    return column.to_numpy(float if column.dtype.kind in "iuf" else object)


def _rows(lines: list[str], delimiter: str) -> Rows:
    if delimiter == " ":  # A unit stays with its name, and PM with its clock time.
        lines = [re.sub(r"[ \t]+", " ", line).strip() for line in lines]
        lines = [re.sub(r" (?=[(\[])|(?<=:\d\d) (?=[AP]M\b)", "", line) for line in lines]
    reader, rows, end = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), {}, 0
    with suppress(csv.Error):  # A cell too long for any table ends the search.
        for cells in reader:
            rows[end + 1], end = list(map(str.strip, cells)), reader.line_num
    return {line: cells for line, cells in rows.items() if any(cells)}


def _fitness(delimiter: str, lines: list[str]) -> tuple[int, int, int]:
    """How many lines it splits into values alone, into data of one width, and at all."""
    if delimiter == " ":  # In "8:30,5" the comma ends the clock time, and tabs mark empty cells.
        lines = [line for line in lines if not re.search(r":\d\d,|\t\t", line)]
    rows = list(filter(is_data, _rows(lines, delimiter).values()))
    widths = Counter(map(len, rows)) if delimiter != " " or "\t" not in "".join(lines) else {}
    numeric = sum(all(map(is_value, filled(cells))) for cells in rows)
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
            texts[name] = Text(path, _with_tabs(book.get_sheet_by_name(name)), "\t")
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
