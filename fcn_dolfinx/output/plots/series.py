"""Pictures of series.csv, for one run or for several together."""

import itertools
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ...model import checks
from . import figures
from .figures import Figure, Run, colours, label_in, labelled, legend, literal, panels, unit_in

_LABELS = {
    # By a column's kind: as it is stored, and turned over for a side by which the species leaves.
    "probe": ["{u} at the probes"],
    "min": ["range of {u}"],
    "max": ["range of {u}"],
    "integral": ["integral of {u}"],
    "amount": ["amount of {u}"],
    "flux": ["inward flux of {u}: {side}", "outward flux of {u}: {side}"],
    "rate": ["rate at which {u} enters: {side}", "rate at which {u} leaves: {side}"],
    "entered": ["amount of {u} that has entered", "amount of {u} that has left"],
}
_FLAT = 1e-2  # Of the peak: a linear axis shows nothing smaller.
_DEEPEST = 1e-8  # Of the peak: what lies below is the solver's error.


def draw_series(runs: dict[str, Run], columns: Sequence[str], log: bool, ax: Any = None) -> Figure:
    """A lone run has the label "", and its columns differ in colour; an overlay's, in dashes."""
    columns = named_in(columns, [name for run in runs.values() for name in list(run.series)[1:]])
    start = log_start(list(runs.values()), log, columns)
    groups: dict[str, list[tuple[str, str, np.ndarray]]] = {}
    for label, run in runs.items():
        for column in _shown_columns(run, columns):
            title, sign = _quantity(run, column, list(runs.values()))
            groups.setdefault(title, []).append((label, column, sign * run.series[column]))
    figure, all_axes = panels(min(len(groups), 2 * figures.MOST_PANELS), ax)
    if len(all_axes) < len(groups):
        figure.supxlabel(
            f"{len(all_axes)} of {len(groups)} panels. Choose others by their columns."
        )
    by_run = dict(zip(runs, colours(len(runs)), strict=True))
    run_keys = [Line2D([], [], c=c, label=literal(label)) for label, c in by_run.items() if label]
    for axes, (title, group) in zip(all_axes, groups.items(), strict=False):
        names, curves = list(dict.fromkeys(column for _, column, _ in group)), []
        dashes = dict(zip(names, itertools.cycle(figures.DASHES)))
        # A single curve takes the axes' next colour, as the user's axes may hold others.
        by_column = dict(zip(names, colours(len(names)) if names[1:] else [None], strict=True))
        for label, column, values in group:
            t, colour = runs[label].series["t"], by_run[label] if label else by_column[column]
            style = {"c": colour, "ls": dashes[column] if label else "-", "label": literal(column)}
            curves += axes.plot(t[t >= start], values[t >= start], **style)
        _label_axes(axes, run, title, start)
        kind = _parts(runs[label], column)[1]
        wants_log = log or (start and any(_has_tail(*k.get_data()) for k in curves))
        if not (wants_log and use_logarithms(axes, curves)) and kind in ("flux", "rate"):
            _leave_out_spikes(axes, curves, start)
        # An overlay's keys are black, so that none is taken for one of the runs.
        black = [Line2D([], [], c="k", ls=dashes[name], label=literal(name)) for name in names]
        is_named = len(names) == 1 and kind not in ("probe", "entered")
        if keys := (black if run_keys else curves) * (not is_named) + run_keys * bool(ax):
            legend(axes, keys)
    if run_keys and not ax:
        legend(figure, run_keys)
    return figure


def named_in(asked: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The columns that are asked for. Commas part their names, but a name may also hold some."""
    known = {re.sub(r"\s*,\s*", ",", name).strip(): name for name in columns}
    found, parts = [], [part.strip() for text in asked for part in str(text).split(",")]
    while parts:
        count = next((n for n in range(len(parts), 1, -1) if ",".join(parts[:n]) in known), 1)
        found.append(known[checks.one_of("A column to draw", ",".join(parts[:count]), known)])
        del parts[:count]
    return found


def _parts(run: Run, column: str) -> tuple[str, str, str]:
    """The species, the kind and the side. A column that is no measure of a species has none."""
    summary = run.summary
    u = max((u for u in summary["species"] if column.startswith(u + "_")), key=len, default="")
    is_users = column in summary["integrals"] or column in summary.get("curves", ())
    if not u or is_users or not summary["dimension"]:
        return "", "", ""
    kind, _, side = (rest := column[len(u) + 1 :]).partition("_")
    return (u, "probe", "") if rest in summary["probes"] else (u, kind, side)


def _shown_columns(run: Run, asked: Sequence[str]) -> list[str]:
    """By default all but those that amounts replace, those of idle sides, and steady discharges."""
    if asked:
        return [name for name in asked if name in run.series]
    usual = []
    for name, values in list(run.series.items())[1:]:
        u, kind, side = _parts(run, name)
        replaced = kind in ("integral", "flux", "inflow") and f"{u}_amount" in run.series
        steady = name.startswith("discharge_") and np.allclose(values, values[0], atol=0)
        if not (replaced or steady or (side and not np.nan_to_num(values).any())):
            usual.append(name)
    return usual


def _quantity(run: Run, column: str, runs: list[Run]) -> tuple[str, int]:
    """A column's axis label and sign. Columns with the same label share a panel."""
    u, kind, side = _parts(run, column)
    tables = [one.series for one in runs if column in one.series]
    mean = sum(
        np.nan_to_num(one[column][1:], posinf=0, neginf=0) @ np.diff(one["t"]) for one in tables
    )
    leaves = bool(side and kind in _LABELS and mean < 0)
    title = _LABELS[kind][leaves].format(u=u, side=side) if kind in _LABELS else column
    return labelled(title, unit_in(run, column)), -1 if leaves else 1


def log_start(runs: list[Run], log: bool, columns: Sequence[str] = ()) -> float:
    """Where a logarithmic time axis starts, or 0 if a linear one shows enough."""
    starts = []
    for run in (run for run in runs if len(run.series["t"]) > 2):
        t = run.series["t"][1:]  # The jump from t = 0 is no curve.
        # The first rows of adaptive steps crowd together long before anything is seen to move.
        starts.append(start := max(t[0], min(t[len(t) // 10], t[-1] / 100)))
        curves = (abs(run.series[name][1:]) for name in _shown_columns(run, columns))
        log = log or any(_has_tail(t[t >= start], u[t >= start]) for u in curves)
    return min(starts) if log and starts else 0


def _has_tail(t: np.ndarray, values: np.ndarray) -> bool:
    """Whether the curve goes on falling, for most of the run, where a linear axis shows zero."""
    if not len(values := np.nan_to_num(values, posinf=0)):
        return False
    late = np.interp(t[-1] / 3, t, values)
    return _DEEPEST * values.max() < late < _FLAT * values.max() and 0 < values[-1] < 0.9 * late


def use_logarithms(axes: Any, curves: list[Any]) -> bool:
    """Unless they would hide values that are plainly negative."""
    values = np.hstack([0, *(curve.get_ydata() for curve in curves)])
    values = values[np.isfinite(values)]
    if (peak := values.max()) <= 0 or values.min() < -_FLAT * peak:
        return False
    axes.set_yscale("log", nonpositive="mask")
    axes.set_ylim(max(values[values > 0].min(), _DEEPEST * peak) / 2, 2 * peak)
    return True


def _leave_out_spikes(axes: Any, curves: list[Any], start: float) -> None:
    """A flux is infinite where a boundary value jumps, which would flatten all the rest."""
    if drawn := [k.get_data() for k in curves if len(k.get_xdata())]:
        spread = np.geomspace if start else np.linspace
        seen = [np.interp(spread(start, t[-1], 200)[1:], t, values) for t, values in drawn]
        if 0 < 3 * np.ptp(seen) < np.ptp(axes.get_ylim()):
            axes.set_ylim(np.min(seen) - np.ptp(seen) / 5, np.max(seen) + np.ptp(seen) / 5)


def draw_steps(run: Run, log: bool, ax: Any = None) -> Figure:
    figure, (axes,) = panels(1, ax)
    t, sizes = run.series["t"][1:], np.diff(run.series["t"])
    axes.plot(t, sizes, ".-" if len(t) < 2000 else "-", ms=3, lw=0.6)
    name = "step size" if len(t) == run.summary["steps"] else "time between rows"
    _label_axes(axes, run, labelled(name, unit_in(run, "t")), log_start([run], log))
    axes.set(yscale="log", ylim=(sizes.min() / 2, 2 * sizes.max()))
    return figure


def _label_axes(axes: Any, run: Run, quantity: str, log_time: float) -> None:
    axes.set(xlabel=label_in(run, "t"), xscale="log" if log_time else "linear")
    axes.set_ylabel(textwrap.fill(quantity, 32))
    axes.grid(alpha=0.3)
