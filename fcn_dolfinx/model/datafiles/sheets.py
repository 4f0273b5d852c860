"""The table in a file or in arrays: where it starts, and what its columns are called."""

import io
import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...errors import ProblemError
from ..checks import suggest
from .cells import SAMPLE, Text, filled, is_data, is_value, opened, written
from .dates import each, kind_of
from .names import AXIS, DATE, LABEL, TIME, TIME_LIKE, any_named, plain, size_of, unit_in
from .numerals import MISSING, NOT_A_NUMBER, marks_of, read_numbers, value_of

_UNIT_LIKE = re.compile(r"[(\[].*|\S{0,4}[/%°]\S*|1|pp[mbt]")


def place_of(label: str, line: int, shape: tuple[int, ...] | None = None) -> str:
    """A file's line, or else the index in arrays of this shape."""
    if shape is None:
        return f"{label}, line {line}"
    return f"{label}, index {[*map(int, np.unravel_index(line, shape))]}"


@dataclass(frozen=True, eq=False)
class Column:
    """Its cells are floats or text, and are read as numbers only when somebody asks for them."""

    name: str
    unit: str
    cells: np.ndarray
    lines: np.ndarray
    place: Callable[[int], str]
    """Words for one of the `lines`, for a message."""
    mark: tuple[str, bool] = (".", False)
    """The file's decimal mark, and whether some column shows it beyond doubt."""

    def __repr__(self) -> str:
        return repr(self.name)

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    @cached_property
    def key(self) -> str:
        """The name without its unit, in lower case and with _ for a space."""
        return plain(self.name).replace(" ", "_")

    @cached_property
    def sample(self) -> list[str]:
        """Some filled cells, from all along the column."""
        cells = self.cells[self.cells == self.cells]  # Not NaN.
        return filled(map(written, cells[:: len(cells) // SAMPLE + 1]))

    @cached_property
    def kind(self) -> str:
        """What most cells are: "date", "clock", "date clock", or else ""."""
        kind, count = Counter(map(kind_of, self.sample or [""])).most_common(1)[0]
        # 20240131 is a date only if all its neighbours are.
        return kind if count == len(self.sample) or not all(map(marks_of, self.sample)) else ""

    @property
    def has_numbers(self) -> bool:
        return any(map(marks_of, self.sample))

    @property
    def holds_readings(self) -> bool:
        """Also such as 10% or 5 mg, which must be refused and not passed over; not 1A or 2nd."""
        quantity = r"[±>~≈≤≥+-]*\s*[\d.,]+(\s*[%°]\S*|\s*(?!st|nd|rd|th)[µa-z]\S+|\s\D+)?"
        is_plain = any(marks_of(cell) and cell[0] != "<" for cell in self.sample)
        return is_plain or all(re.fullmatch(quantity, cell) for cell in self.sample or [""])

    @property
    def is_label(self) -> bool:
        """Whether the column only numbers or annotates the rows."""
        if self.name != "column 1" and not LABEL.fullmatch(self.name.casefold()):
            return bool(re.fullmatch("(note|comment|remark)s?", self.key))
        # A column "NO" or "sample" may hold readings, too; but those do not count up.
        numbers = np.array([value_of(written(cell)) for cell in self.cells[:SAMPLE]])
        return set(np.diff(numbers[~np.isnan(numbers)])) <= {-1, 0, 1}

    @cached_property
    def text(self) -> np.ndarray:
        """The cells, with "" for those that are missing."""
        text = each(written, self.cells) if self.has_numbers else self.cells
        text = np.strings.strip(text.astype("T"))
        short = np.strings.str_len(text) < 5
        text[short] = [cell if cell.casefold() not in MISSING else "" for cell in text[short]]
        return text

    def readings(self, missing: Collection[str] = ()) -> tuple[np.ndarray, np.ndarray]:
        """The numbers or NaN, and which of them are only upper limits, as "<0.01" is."""
        values, below = self.cells.copy(), np.zeros(len(self.cells), dtype=bool)
        if values.dtype == object:
            rows = np.flatnonzero([type(cell) not in (float, int) for cell in values])
            texts = np.strings.strip(values[rows].astype("T"))
            values[rows] = np.nan
            values = values.astype(float)
            kept = ~np.isin(np.strings.lower(texts), [*MISSING, *missing])
            rows, texts, largest = rows[kept], texts[kept], np.nanmax(abs(values), initial=0)
            values[rows] = read_numbers(texts, largest, *self.mark, self[rows].refuse)
            below[rows] = np.strings.startswith(texts, "<")
        values[np.isin(values, [value_of(word) for word in missing if word[:1] != "<"])] = np.nan
        self.refuse(np.isinf(values), "is too large. Correct it, or name it with `missing=`.")
        return values, below

    def numbers(self, missing: Collection[str] = ()) -> np.ndarray:
        values, below = self.readings(missing)
        self.refuse(below, NOT_A_NUMBER)
        return values

    def refuse(self, wrong: Any, fault: str) -> None:
        """Raise an error about the first cell that is marked as wrong, if there is one."""
        for row in np.flatnonzero(wrong):
            cell = written(self.cells[row])[:40]
            raise ProblemError(f"{self.place(self.lines[row])}: {cell!r} {fault}")


def named(pattern: re.Pattern[str], columns: Iterable[Column]) -> list[Column]:
    return [column for column in columns if pattern.fullmatch(plain(column.name))]


@dataclass(frozen=True)
class Sheet:
    label: str
    columns: list[Column]
    shape: tuple[int, ...] | None = None
    """Of the arrays, if it is no file."""
    first_may_be_time: bool = True

    def find(self, name: str, among: list[Column]) -> Column | None:
        """The column of this name, whatever its unit and letter case."""
        key = name.casefold().replace(" ", "_")
        exact, loose = [c for c in among if c.name == name], [c for c in among if c.key == key]
        return self._only(name, exact or [c for c in loose if c.name.startswith(name)] or loose)

    def choose(self, name: object, among: list[Column], likely: Iterable[Column] = ()) -> Column:
        """The column of this name, or with it as a part. The `likely` ones go first."""
        names = [column.name for column in among]
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A column is chosen by name, not by {name!r}. {suggest('', names)}")
        matches = [c for c in among if name.casefold() in c.name.casefold()]
        matches = [c for c in likely if c in matches] or matches
        if found := self.find(name, among) or self._only(name, matches):
            return found
        raise ProblemError(f"{self.label} has no {name!r}. {suggest(name, names)}")

    def _only(self, name: str, matches: list[Column]) -> Column | None:
        if len(matches) > 1:
            raise ProblemError(f"{self.label}: {matches} could all be {name!r}. Name one in full.")
        return matches[0] if matches else None


def sheet_of(source: Any, label: str, sheet: str | None = None, axes: Iterable[str] = ()) -> Sheet:
    """From a file's path, a dict of arrays, or an object of pandas or xarray."""
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), sheet)
    try:
        arrays, units, is_indexed = _arrays(source)
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        # With as many places as times, t and x might both run along one axis by mistake.
        spans = [array.shape for name, array in arrays.items() if name in axes]
        is_spanned = is_indexed or len(spans) < 2 or np.broadcast_shapes(*spans) == shape
        is_filled = any(array.shape == shape for name, array in arrays.items() if name != "t")
        if not (is_spanned and is_filled and shape and math.prod(shape)):
            raise ValueError
    except (LookupError, TypeError, ValueError):
        raise ProblemError(
            "The data must be the path of a file, a Series, a DataFrame, a DataArray, or {'t':"
            " times, name: values} with arrays of one length. For a field, each axis of the values"
            " needs a coordinate that runs along it, as in {'t': t[:, None], 'x': x, 'u': values}."
        ) from None
    columns, lines, place = [], np.arange(math.prod(shape)), partial(place_of, label, shape=shape)
    for name, array in arrays.items():
        cells = np.broadcast_to(_as_cells(array), shape).ravel()
        columns.append(Column(name, _unit(name, units.get(name, "")), cells, lines, place))
    return Sheet(label, columns, shape, is_indexed)


def _unit(name: str, stated: str) -> str:
    """The one in the name if it is known, or else the one that is stated apart from the name."""
    own = unit_in(name)
    return own if size_of(own) else stated or own


def _arrays(source: Any) -> tuple[dict[str, np.ndarray], dict[str, str], bool]:
    """By name; their units; and whether the first is an index."""
    index, units = {}, {}
    if hasattr(source, "coords"):  # Of xarray.
        values = getattr(source, "data_vars", None) or {source.name or "values": source}
        dims = [*source.dims]
        index = {d: source[d] for d in dims[:1] if d in source.coords}
        parts = {**index, **source.coords, **values}
        units = {str(name): str(part.attrs.get("units", "")) for name, part in parts.items()}
        source = {name: part.variable.set_dims(dims).values for name, part in parts.items()}
    elif hasattr(source, "iloc"):  # Of pandas.
        source = source.to_frame(source.name or "values") if source.ndim == 1 else source
        rows, names = source.index, [*map(str, source)]
        if any(rows.names):
            index = {name or "index": rows.get_level_values(k) for k, name in enumerate(rows.names)}
        elif not (any_named(TIME_LIKE, names) or _only_counts(rows.to_numpy(), len(names))):
            index = {"t": rows}
    arrays = index | {name: source[name] for name in source}
    return {str(name): np.asanyarray(array) for name, array in arrays.items()}, units, bool(index)


def _only_counts(index: np.ndarray, columns: int) -> bool:
    """Whether an index without a name numbers the rows. Of a wider table, some may be gone."""
    if index.dtype.kind not in "iu" or len(index) < 2:
        return False
    is_thinned = columns > 1 and np.median(np.diff(np.sort(index))) <= 1
    return bool(is_thinned or np.array_equal(index, np.arange(len(index))))


def _as_cells(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan)
    if array.dtype.kind in "mM":  # NumPy would hand over nanoseconds as bare numbers.
        array = array.astype(f"{array.dtype.kind}8[us]")
    return np.frompyfunc(written, 1, 1)(np.atleast_1d(array).astype(object))


def _from_file(path: Path, sheet: str | None) -> Sheet:
    text, place = opened(path, sheet), partial(place_of, str(path))
    rows, has_commas = list(text.rows.values()), text.delimiter == ","
    start, typical = _first_row(path, text)
    line, top = list(text.rows)[start], rows[start:]
    header, *under = _header(rows[:start], text.comments_above(line), typical)
    if any(is_data(cells) and not _is_words(cells, typical) for cells in under):
        raise ProblemError(f"{path}: words interrupt the table above line {line}. Put # first.")
    is_whole = all(re.fullmatch(r"[+-]?\d+,\d+", ",".join(cells)) for cells in top)
    if start and not header and has_commas and is_whole:
        raise ProblemError(
            f"{place(line)}: this could be two columns, or one with decimal commas. Put a header"
            " such as t,value above the data."
        )
    # A header that ends in delimiters may have numbers under them. With commas they could also be
    # the second halves of decimals, unless the first row has them too.
    fitting = [cells for cells in (top[:1] if has_commas else top) if len(cells) <= len(header)]
    width = max(map(_width, [header, *fitting] if header else [top[0], typical]))
    names = header[:width] or [""] * width

    marks = [{marks_of(c) for r in top[:SAMPLE] for c in filled(r[k:][:1])} for k in range(width)]
    evident = {mark for shown in marks if "" not in shown for mark in shown} - {".,"}
    mark = min(evident) if len(evident) == 1 else "," if text.delimiter == ";" else "."
    has_notes = width > 2 and marks[-1] <= {""}
    lines, cells = _body(path, text, line, width, mark, has_notes)
    columns = []
    for k, name in enumerate(names):
        stated = filled(cell.strip("()[] ") for row in under for cell in row[k : k + 1])
        unit = _unit(name, next(filter(size_of, stated), " ".join(stated)))
        if not name or names.count(name) > 1:
            name = f"{name} (column {k + 1})" if name else f"column {k + 1}"
        columns.append(Column(name, unit, cells[k], lines, place, (mark, len(evident) == 1)))
    return Sheet(str(path), columns)


def _first_row(path: Path, text: Text) -> tuple[int, list[str]]:
    """Its index, and a typical row. A title may look like data, as "Range,0,100" does, and the
    first rows may be damaged. So go up from the first row of the typical form to a row of words.
    """
    rows = list(text.rows.values())
    if not (data := [k for k, cells in enumerate(rows) if is_data(cells)]):
        example = "".join(f": line {n} has {cells[:4]}" for n, cells in [*text.rows.items()][-1:])
        raise ProblemError(
            f"{path} has no row with a time and a value{example}. It needs plain numbers, with"
            " units only in the header, separated by commas, semicolons or tabs."
        )
    typical = rows[data[len(data) * 3 // 4]]
    like = next(k for k in data if _form(rows[k]) == _form(typical) or all(map(marks_of, rows[k])))
    return max((k + 1 for k in range(like) if _is_words(rows[k], typical)), default=0), typical


def _form(cells: list[str]) -> list[str | bool]:
    return [kind_of(cell) or bool(marks_of(cell)) or (cell[:1] and "text") for cell in cells[:2]]


def _is_words(cells: list[str], typical: list[str]) -> bool:
    """Whether the row is a title, names or units. Beside a time's name, others may be numbers."""
    over_values = list(compress(cells, map(is_value, typical))) if not is_value(cells[0]) else []
    is_axis = any_named(AXIS, over_values) or any(map(size_of, over_values))
    return is_axis or not any(map(is_value, cells))


def _header(above: list[list[str]], notes: list[list[str]], typical: list[str]) -> list[list[str]]:
    """The names over the table, which may be none, and the rows under them, such as its units."""

    def rank(cells: list[str]) -> tuple[bool, ...]:
        is_wide, dates = _width(cells) >= _width(typical), compress(cells, map(kind_of, typical))
        are_words = not any(map(is_value, cells))
        is_timed = are_words and (any_named(TIME, cells) or any_named(DATE, dates))
        are_units = all(size_of(cell) or _UNIT_LIKE.fullmatch(cell) for cell in filled(cells))
        return is_timed, not are_units, is_wide, any_named(AXIS, cells), are_words

    wide = (cells for cells in above[::-1] if _width(cells) > 1)
    header = max(takewhile(lambda cells: _is_words(cells, typical), wide), key=rank, default=[])
    # NumPy writes its header as a comment, and some loggers call their first column #.
    for cells in notes[::-1] if _width(header) < _width(typical) else []:
        if _width(cells) == _width(typical) and any_named(AXIS, cells):
            return [cells]
    return above[above.index(header) :] if header else [[]]


def _width(cells: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(cells) if cell), default=0)


def _body(
    path: Path, text: Text, first: int, width: int, mark: str, has_notes: bool
) -> tuple[np.ndarray, Any]:
    """Each row's line, and the columns' cells, from the `first` line on."""
    delimiter, is_spaced = text.delimiter, text.delimiter == " "
    *above, body = text.content.split("\n", first)
    with suppress(ValueError):  # NumPy reads plain numbers in less time than pandas takes to load.
        swap = bytes.maketrans(b",.", b".,") if mark == "," else None
        pointed = io.BytesIO(body.encode().translate(swap))
        table = np.loadtxt(pointed, delimiter=delimiter.strip(" ") or None, comments=None)
        if table.shape == (body.count("\n") + 1, width):
            return first + np.arange(len(table)), table.T
    # Files that were joined repeat their header, and loggers sign off with a line of words.
    headings = "|".join(re.escape(line) for line in above if re.search(r"[^\W\d]", line))
    body = re.sub(rf"\n(?:{headings})(?![^\n])", "\n", body).rstrip(f"\n\t {delimiter}")
    while re.fullmatch(rf'\n("?)[A-Za-z`]{{2}}[^"\t{delimiter}]*\1', body[body.rfind("\n") :]):
        body = body.rpartition("\n")[0].rstrip(f"\n\t {delimiter}")
    if is_spaced:
        body = body.replace(" AM", "AM").replace(" PM", "PM")
    most = max(width, *map(len, text.rows.values())) + 2
    frame = _frame(path, body, first, delimiter, mark, most)

    def refuse(line: Any, fault: str) -> None:
        raise ProblemError(f"{place_of(str(path), line)}: {fault}")

    frame.index += first
    if len(frame) <= body.count("\n"):  # Quoted cells hold line breaks.
        breaks = frame.select_dtypes(exclude="number").map(lambda c: str(c).count("\n")).sum(axis=1)
        frame.index += (breaks.cumsum() - breaks).to_numpy()
        for line, content in enumerate(body.split("\n"), first):
            # A line inside a cell must not be a row of data, as it is between ditto marks.
            cells = [] if line in frame.index else content.partition('"')[0].split(delimiter)
            if is_data([*map(str.strip, cells)]) and (cells[2:] or not cells[-1]):
                opening = frame.index[frame.index < line][-1]
                refuse(opening, "a quote opens here, and takes in the rows below. Remove it.")
    # Notes may run on, but a number where a note belongs may be the second half of a decimal.
    surplus = frame.loc[frame.iloc[:, width:].notna().any(axis=1)]
    for line, *cells in surplus.iloc[:, width - (delimiter == "," and has_notes) :].itertuples():
        if any(marks_of(written(cell)) for cell in cells):
            cure = "Name every column; with decimal commas, separate the columns by semicolons."
            refuse(line, f"there are more than {width} cells. {cure}")
    for line, content in enumerate(body.split("\n") if is_spaced and not has_notes else (), first):
        if 1 < len(content.split()) < width and line in frame.index:
            refuse(line, "a cell is missing, and spaces do not tell which. Write NaN in its place.")
    frame = frame.dropna(how="all")
    kinds = [float if dtype.kind in "iuf" else object for dtype in frame.dtypes]
    return frame.index.to_numpy(), [frame[k].to_numpy(kinds[k]) for k in range(width)]


def _frame(path: Path, body: str, first: int, delimiter: str, mark: str, width: int) -> Any:
    import pandas as pd

    try:
        # pandas reads in chunks, so a word among the numbers turns only a few of them into text.
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(("\n" * (first - 1) + body).encode()),  # Its messages count the lines.
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width),
                decimal=mark,
                skiprows=first - 1,
                skip_blank_lines=False,
                skipinitialspace=True,
                float_precision="round_trip",
                keep_default_na=False,
                na_values=["", "NaN", "NAN", "nan", "NA", "#N/A"],
            )
    except pd.errors.ParserError as error:
        cause = str(error).split(": ")[-1].strip()
        raise ProblemError(f"{path}: {cause}. Close every quote, and name every column.") from None
