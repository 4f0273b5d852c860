"""What all pictures share. They need no display, and leave Matplotlib's settings as they were."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg

from ...errors import ProblemError
from ..files import replacing
from ..fits import unit_of

type Run = Any  # Whatever has a `series` and a `summary`: a `Result`, or what `load` gives.
MOST_PANELS = 12
_MOST_COLOURS = 10  # More curves get a gradient, and the legend names only some.
DASHES = ("-", "--", ":", "-.")
# Beyond the limits, ticks share a power of ten, so that their labels do not touch.
_STYLE: Any = {"axes.formatter.limits": (-3, 4), "axes.titlesize": 10, "legend.fontsize": 9}


class Figure(matplotlib.figure.Figure):
    """A figure that a notebook shows, although pyplot does not know it."""

    def __init__(self, width: float, height: float):
        super().__init__(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(self)  # Without a canvas, each label that is measured makes a whole image.

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


@contextmanager
def drawing() -> Iterator[None]:
    try:
        with rc_context(_STYLE):
            yield
    except MemoryError:
        raise OSError(
            "Out of memory while drawing. The results are complete without the pictures: draw"
            " fewer runs or columns at once, or open the fields in ParaView."
        ) from None


def grid(count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """A new figure, and its places of this size, up to three in a row."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(size[0] * columns, size[1] * rows)
    places = figure.add_gridspec(rows, columns)
    return figure, [places[k] for k in range(count)]


def panels(count: int, ax: Any, size: Any = None, projection: Any = None) -> tuple[Any, list[Any]]:
    """The user's axes `ax`, or else those of a new figure."""
    if not ax:
        figure, places = grid(count, size or ((4.2, 3) if count > 1 else (6.5, 4)))
        return figure, [figure.add_subplot(place, projection=projection) for place in places]
    if count > 1:
        raise ProblemError(f"This picture has {count} panels. Choose columns=, or leave out ax=.")
    if projection not in (None, ax.name):
        raise ProblemError('This mesh is not flat, so ax= needs axes with projection="3d".')
    return ax.get_figure(root=True), [ax]


def colours(count: int) -> list[Any]:
    gradient = colormaps["viridis"](np.linspace(0, 0.9, count))
    return list(gradient) if count > _MOST_COLOURS else [f"C{k}" for k in range(count)]


def few[T](things: Sequence[T], most: int) -> list[T]:
    """At most `most`, evenly spread from the first to the last."""
    return [things[round(k)] for k in np.linspace(0, len(things) - 1, min(most, len(things)))]


def legend(owner: Any, keys: Sequence[Any] = (), **style: Any) -> None:
    """Of axes, or above the panels of a figure. By default it names the labelled curves."""
    keys = keys or owner.get_legend_handles_labels()[0]
    if isinstance(owner, Figure):
        style = {"loc": "outside upper center", "ncols": int(owner.get_figwidth() / 3)} | style
    owner.legend(handles=keys if len(keys) <= _MOST_COLOURS else few(keys, 5), **style)


def lay_out(figure: Any) -> None:
    """Once and for all: to place the panels takes longer than to draw them."""
    for _ in range(1 + any(axes.images for axes in figure.axes)):  # Fixed shapes need two passes.
        figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)


def save(figure: Figure, path: Path) -> Path:
    lay_out(figure)
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:], dpi=160)
    return path


def time_labels(times: Any, unit: str | None) -> list[str]:
    """With three digits, or as many as tell the times apart. Long times get a larger unit."""
    seconds = {"yr": 365.25 * 86400, "d": 86400, "h": 3600, "min": 60, "s": 1}

    def label(t: float, digits: int) -> str:
        own = unit
        if t >= 1e4 and unit in seconds:
            own = next(name for name, length in seconds.items() if length <= t * seconds[unit])
            t *= seconds[unit] / seconds[own]
        t = float(f"{t:.{max(digits, 4) if 1e3 <= t < 1e4 else digits}g}")
        return literal(f"t = {t:.{max(digits, 6)}g} {own or ''}".strip())

    digits = next((n for n in range(3, 17) if len({label(t, n) for t in times}) == len(times)), 3)
    return [label(t, digits) for t in times]


def labelled(name: str, unit: str | None) -> str:
    return literal(f"{name} ({unit})" if unit else name)


def unit_in(run: Run, name: str) -> str | None:
    summary = run.summary
    return unit_of(name, summary.get("units", {}), summary["species"], summary["probes"])


def label_in(run: Run, name: str) -> str:
    return labelled(name, unit_in(run, name))


def literal(name: str) -> str:
    """A user's name, kept from being read as mathematics, or hidden for a leading underscore."""
    return " " * name.startswith("_") + name.replace("$", r"\$")
