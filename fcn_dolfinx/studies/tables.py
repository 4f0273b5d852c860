"""The tables of sweeps and of `converge`, as CSV and as LaTeX."""

import csv
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..output.files import as_text, csv_text, write_atomically

type Row = dict[str, Any]
type Study = tuple[Row, list[Row]]
"""The swept values, and the levels of `converge`."""

ERRORS = {
    # Each one's column of orders, and its heading.
    "l2_error": ("order", "$L^2$ error"),
    "h1_error": ("h1_order", "$H^1$ error"),
    "max_l2_error": ("max_l2_order", r"$\max_t$ $L^2$"),
    "max_h1_error": ("max_h1_order", r"$\max_t$ $H^1$"),
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # The letters that LaTeX has a command for.


def label_of(values: Row) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


def write_csv(path: Path, rows: list[tuple[Row, Row]]) -> None:
    """Each row is the swept values, and what was found for them."""
    columns = list(dict.fromkeys(name for _, found in rows for name in found))
    swept = [f"{name} (swept)" if name in columns else name for name in rows[0][0]]
    cells = ([*map(as_text, values.values()), *map(found.get, columns)] for values, found in rows)
    write_atomically(path, csv_text([*swept, *columns], cells))


def levels_in(folder: Path) -> list[Row]:
    with (folder / "convergence.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    kinds = {"cells": int, "steps": int}
    return [{n: kinds.get(n, float)(cell) if cell else None for n, cell in r.items()} for r in rows]


def show(studies: list[Study], tell: Callable[[str], None]) -> None:
    headings = ["L2 error", "order", "H1 error", "order", "max L2", "order", "max H1", "order"]
    layout = "{:>7} {:>7}" + "  {:>10} {:>5}" * len(ERRORS) + "  {:>8}"
    tell(layout.format("cells", "steps", *headings, "relative"))
    for values, rows in studies:
        if values:
            tell(label_of(values))
        for row in rows:
            tell(layout.format(*_cells(row), f"{row['relative_l2_error']:.2e}"))


def _cells(row: Row) -> list[str]:
    cells = [str(row["cells"]), str(row["steps"])]
    for error, (order, _) in ERRORS.items():
        cells += [f"{row[error]:.4e}", "" if row[order] is None else f"{row[order]:.2f}"]
    return cells


def write_latex(path: Path, studies: list[Study]) -> None:
    """A tabular that needs no package, with a block for each study."""
    headings = [r"$\alpha$" if name == "alpha" else _latex(name) for name in studies[0][0]]
    headings += ["cells", "steps", *(part for _, h in ERRORS.values() for part in (h, "order"))]
    columns = "r" * len(headings)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", " & ".join(headings) + r" \\"]
    for values, rows in studies:
        lines.append(r"\hline")
        for row in rows:
            swept = [_latex(value) if row is rows[0] else "" for value in values.values()]
            lines.append(" & ".join(swept + [c.replace("-", "$-$") for c in _cells(row)]) + r" \\")
    write_atomically(path, "\n".join([*lines, r"\hline", r"\end{tabular}", ""]))


def _latex(value: Any) -> str:
    if isinstance(value, int | float):
        return str(value).replace("-", "$-$")
    letters = map(_latex_letter, unicodedata.normalize("NFKC", str(value)))
    return rf"\texttt{{{''.join(letters)}}}"


def _latex_letter(letter: str) -> str:
    if letter in _GREEK:
        name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
        return f"$\\{name.title() if letter.isupper() else name.lower()}$"
    if letter in r"\{}$&#^_%~":
        return rf"\symbol{{{ord(letter)}}}"
    # LaTeX itself reads the accented letters of Latin-1. Others would need a package.
    is_known = letter.isascii() or (letter < "Ā" and unicodedata.decomposition(letter))
    return letter if is_known else f"<U+{ord(letter):04X}>"
