"""The stored format's version, and writing without ever leaving half a file or half a row."""

import csv
import errno
import io
import json
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model.columns import Columns

FORMAT = 1
"""Of a result folder and its files. Checkpoints have their own, in `formats/`."""
PARTIAL = ".partial"

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe leads it.
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which becomes `path` only once it is whole."""
    draft = path.with_name(path.name + PARTIAL)
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, "utf-8")


def sync(path: Path) -> None:
    """Put on the disk what this node has written to a file, or a folder's list of names."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:  # It may have been deleted, and not every file system can do this.
        if error.errno not in (errno.ENOENT, errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(plain(content), indent=2) + "\n")


def plain(value: Any) -> Any:
    """`value` as strict JSON can hold it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    text = repr(sorted(value, key=repr) if isinstance(value, set) else value)
    # Checkpoints hold the parameters in this form, so a class keeps the text that it once had.
    for name, module in (("Table", "model.data"), ("StoredRun", "output.results")):
        text = re.sub(f"<{name} of [^>]*>", f"<fcn_dolfinx.{module}.{name} object>", text)
    return re.sub(r" at 0x\w+", "", text)


def check_format(version: Any, what: Path, newest: int = FORMAT) -> None:
    if version not in range(1, newest + 1):
        raise ProblemError(
            f"{what} has format {version!r}, but this release reads formats up to {newest}. Upgrade"
            " fcn_dolfinx."
        )


def as_text[T](cell: T) -> T | str:
    """`cell`, with an apostrophe in front if a spreadsheet would take it for a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]] = ()) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows(rows)
    return text.getvalue()


def write_columns(path: Path, columns: Columns) -> None:
    with replacing(path) as draft:
        draft.write_text(csv_text(list(columns)), "utf-8")
        _append_rows(draft, columns.values())


def _append_rows(path: Path, columns: Iterable[np.ndarray]) -> None:
    cells = (map(as_text, column) if column.dtype == object else column for column in columns)
    with path.open("a", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(zip(*cells, strict=True))


def read_columns(path: Path, words: Collection[str] = ()) -> Columns:
    """The columns named in `words` hold text, and the others numbers."""
    # What follows the last line end is a row that is still being written.
    lines = path.read_text("utf-8-sig").rpartition("\n")[0]
    columns = {}
    for name, *cells in zip(*filter(None, csv.reader(io.StringIO(lines))), strict=True):
        values = [cell.removeprefix("'") for cell in cells] if name in words else cells
        columns[name.removeprefix("'")] = np.array(values, object if name in words else float)
    if "t" not in columns:
        raise ValueError("it has no column t")
    return columns


class SeriesFile:
    def __init__(self, path: Path):
        self._path, self._written = path, np.empty((0, 0))

    def update(self, columns: Columns) -> None:
        """Append the new rows. If earlier ones have changed, as a curve's may, write them all."""
        table, count = np.column_stack(list(columns.values())), len(self._written)
        if np.array_equal(table[:count], self._written, equal_nan=True):
            size = self._path.stat().st_size
            try:
                _append_rows(self._path, table[count:].T)
            except OSError:
                os.truncate(self._path, size)
                raise
        else:
            write_columns(self._path, columns)
        self._written = table


def read_series(path: Path) -> Columns:
    try:
        return read_columns(path)
    except (OSError, ValueError, csv.Error) as error:
        raise ProblemError(
            f"{path} is missing or damaged ({error}). `resume=True` rewrites it."
        ) from None
