"""The pictures of `converge` and `fit`."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Normalize

from ...errors import ProblemError
from ...model.columns import Columns
from ..fits import MOST_PROFILES, Fit, estimates_of, stacked
from . import figures
from .figures import DASHES, MOST_PANELS, Figure, colours, few, labelled, legend, literal, panels
from .series import named_in, use_logarithms

_DENSE = 300  # More values than this get small dots, and no error bars.
_MOST_IMAGES = 3
_TECHNICAL = re.compile(r".*_(integral|min|max|(flux|inflow|rate|entered)_.*)|discharge_.*")


def draw_convergence(studies: dict[str, list[dict[str, Any]]], refine: str) -> Figure:
    """Each study has a label, and the rows of convergence.csv."""
    figure, all_axes = panels(4, None)
    counted = "steps" if refine == "time" else "cells"
    names = "l2_error", "h1_error", "max_l2_error", "max_h1_error"
    for axes, name in zip(all_axes, names, strict=True):
        guides, largest = {}, max(row[name] for rows in studies.values() for row in rows) or 1
        for (label, rows), colour in zip(studies.items(), colours(len(studies)), strict=True):
            counts = [row[counted] for row in rows]
            errors = np.fmax([row[name] for row in rows], 1e-16 * largest)  # Rounding, for a 0.
            axes.loglog(counts, errors, "o-", c=colour, label=literal(label))
            if order := rows[-1].get("expected_order"):
                order -= refine == "space" and "h1" in name
                guides[order] = (
                    counts,
                    0.6 * errors[-1] * 2.0 ** (order * np.arange(len(rows))[::-1]),
                )
        curves = list(axes.lines)
        for order, dashes in zip(few(list(guides), 3), DASHES[1:], strict=False):
            axes.plot(*guides[order], ls=dashes, c="gray", label=f"order {order:.3g}")
        if guides:
            axes.legend(handles=axes.lines[len(curves) :])
        axes.set_xticks(counts, map(str, counts))
        axes.set_xticks([], minor=True)
        norm = "$L^2$" if "l2" in name else "$H^1$"
        when = ", largest over time" if "max" in name else " at the end"
        axes.set(xlabel=counted, ylabel=f"{norm} error{when}")
    if any(studies):
        legend(figure, curves)
    return figure


class _Fitted(NamedTuple):
    """One fit's values of one series, in one experiment."""

    label: str
    fit: Fit
    name: str
    rows: Columns
    """Of the residuals."""
    curve: Columns

    @property
    def axes(self) -> list[str]:
        """Those along which the positions differ."""
        return [a for a in "xyz" if a in self.rows and np.ptp(self.rows[a]) > 0]

    @property
    def along(self) -> tuple[str, str] | None:
        """The axis of its curves, and the one that tells them apart; None if there are too many."""
        counts = {a: len(np.unique(self.rows[a])) for a in ("t", *self.axes)}
        if len(counts) == 1:
            return "t", ""
        other, axis = sorted(counts, key=counts.__getitem__)[:2]
        return (axis, other) if len(counts) == 2 and counts[other] <= MOST_PROFILES else None

    def titled(self, name: str) -> str:
        return labelled(name, self.fit.units.get("x" if name in self.axes else name))

    def stated(self, axis: str, values: Sequence[float]) -> list[str]:
        if axis == "t":
            return figures.time_labels(values, self.fit.units.get("t"))
        return [literal(f"{axis} = {x:g} {self.fit.units.get('x', '')}".strip()) for x in values]

    def misfit(self) -> tuple[np.ndarray, str]:
        """The residuals as they are drawn, and their label."""
        if "sigma" in self.rows or self.fit.log:
            label = "(data − fit) / σ" if "sigma" in self.rows else "ln(data / fit)"
            return self.rows["residual"], label
        gap = (self.rows["data"] - self.rows["fit"]) * (self.rows["residual"] != 0)
        return gap, labelled("data − fit", self.fit.units.get(self.name))


def _where(table: Columns, **values: Any) -> Columns:
    """The rows that have these values, in those of the columns that the table has."""
    chosen = np.ones(len(table["t"]), dtype=bool)
    for name in values.keys() & table.keys():
        chosen &= table[name] == values[name]
    return table if chosen.all() else {name: column[chosen] for name, column in table.items()}


def _experiment_names(fit: Fit) -> dict[int, str]:
    """By number: the parameters that tell the experiments apart, or else their files."""
    numbers, first = np.unique(fit.residuals.get("experiment", 1), return_index=True)
    files = [{"file": file} for file in fit.residuals["file"][first]]
    stated = fit.experiments or files
    keys = [k for k in stated[0] if k != "file" and any(e.get(k) != stated[0][k] for e in stated)]
    by_values = [", ".join(f"{key} = {one.get(key)}" for key in keys) for one in stated]
    by_files = [Path(str(one.get("file"))).name for one in stated]
    choices = by_values, by_files, [f"experiment {n:g}" for n in numbers]
    names = next(names for names in choices if len({*names}) == len(numbers))
    return dict(zip(numbers, names, strict=True))


def draw_fits(fits: dict[str, Fit], log: bool = False, ax: Any = None) -> Figure:
    """Curves with their residuals below, images beside theirs, or else a summary."""
    groups: dict[tuple[int, str], list[_Fitted]] = {}
    titles: dict[int, str] = {}
    for label, fit in fits.items():
        titles = (names := _experiment_names(fit)) | titles
        for number in names:
            rows, curve = (_where(t, experiment=number) for t in (fit.residuals, fit.curves))
            for name in dict.fromkeys(rows["series"]):
                fitted = _Fitted(label, fit, name, _where(rows, series=name), curve)
                groups.setdefault((number, name), []).append(fitted)
    curves = [(titles[n], group) for (n, _), group in groups.items() if group[0].along]
    images = [(titles[n], k) for (n, _), group in groups.items() for k in group if not k.along]
    if ax and (images or len(curves) > 1):
        raise ProblemError("This fit's picture has several panels. Leave out ax=.")
    if ax:  # The residuals go to a figure that is thrown away.
        _draw_curves(ax, Figure(1, 1).add_subplot(), curves[0][1], log)
        return ax.get_figure(root=True)
    if len(curves) + 4 * len(images) > MOST_PANELS or any(len(k.axes) != 2 for _, k in images):
        figure = _draw_summary([one for group in groups.values() for one in group], list(fits), log)
    else:
        size = (9, 8) if images else (4.5, 5.3) if curves[1:] else (6, 5.5)
        figure, places = figures.grid(len(curves) + len(images), size)
        for place, (title, group) in zip(places, curves, strict=False):
            top, bottom = place.subgridspec(2, 1).subplots(sharex=True)
            _draw_curves(top, bottom, group, log)
            top.set(title=literal(title), xlabel="")
        for place, (title, one) in zip(places[len(curves) :], images, strict=True):
            _draw_images(place, one, title or "data")
    if len(fits) == 1:  # Lines break only between the parameters.
        terms = ",   ".join(term.replace(" ", "\N{NBSP}") for term in estimates_of(fit))
        figure.suptitle(literal(textwrap.fill(terms, int(12 * figure.get_figwidth()))), fontsize=10)
    return figure


def _draw_curves(top: Any, bottom: Any, group: list[_Fitted], log: bool) -> None:
    """Profiles or sensors differ in colour, and fits in their dashes and markers."""
    first = group[0]
    axis, other = first.along or ("t", "")
    keys = np.unique(first.rows[other]).tolist() if other else [0]
    labels = first.stated(other, keys) if other else ["data"]
    places, log = first.rows[axis], log or first.fit.log
    earliest = places[places > 0].min(initial=np.inf)
    log_time = axis == "t" and places.max() > (10 if log else 300) * earliest
    start = earliest if log_time else places.min() if log or other else 0
    dense = len(places) > _DENSE
    dots: dict[str, Any] = {"ms": 1.5 if dense else 3, "rasterized": dense}
    is_overlay = len(group) > 1 and not other  # Then each fit has the colour of its prediction.
    for key, label, colour in zip(
        keys, labels, ["0.3"] if is_overlay else colours(len(keys)), strict=True
    ):
        data, limits = (_where(first.rows, limit=n, **{other: key}) for n in (0, 1))
        sigma = None if dense else data.get("sigma")
        top.errorbar(data[axis], data["data"], sigma, fmt="o", c=colour, lw=1, label=label, **dots)
        if len(limits["t"]):
            label = "" if other else "limit or noise"
            top.plot(limits[axis], limits["data"], "v", c="0.6", label=label, **dots)
        for number, whole in enumerate(group):
            one = whole._replace(rows=_where(whole.rows, **{other: key}))
            curve = _where(one.curve, **{other: key})  # Smooth, if the fit has made one.
            x, u = one.rows[axis], one.rows["fit"]
            if np.isfinite(curve.get(one.name, np.nan)).any():
                x, u = curve[axis], curve[one.name]
            shown = (start <= x) & (x <= places.max()) & np.isfinite(u)
            shade = colour if other else colours(len(group))[number] if is_overlay else "C1"
            dashes = DASHES[number % len(DASHES)]
            label = literal(one.label or ("" if other else "fit")) * (key == keys[-1])
            top.plot(x[shown], u[shown], c=shade, ls=dashes, label=label, zorder=3)
            misfit, title = one.misfit()
            counts, marker = (one.rows["limit"] == 0) | (misfit != 0), "ox+s"[number % 4]
            style = dots | {"c": shade if one.label else colour, "label": label}
            bottom.plot(one.rows[axis][counts], misfit[counts], marker, **style)
    if log and (positive := first.rows["data"][first.rows["data"] > 0]).size:
        floors, number = first.fit.floors, first.rows.get("experiment", [1])[0]
        if floor := floors.get(first.name) or floors.get(f"{first.name}[{number:g}]"):
            top.axhline(floor, color="gray", lw=0.8, ls="--", label="floor")
        top.set_yscale("log", nonpositive="mask")
        top.set_ylim((floor or positive.min()) / 4, 2 * positive.max())
    bottom.axhline(0, color="gray", lw=0.8)
    for axes, ylabel in ((top, first.titled(first.name)), (bottom, title)):
        axes.set(xlabel=first.titled(axis), ylabel=ylabel, xscale="log" if log_time else "linear")
        if axes is top or first.label:
            legend(axes)


def _draw_images(place: Any, one: _Fitted, experiment: str) -> None:
    """The data, the fit and the residuals at a few times: as pixels if they lie on a grid."""
    times, (a, b) = few([*np.unique(one.rows["t"])], _MOST_IMAGES), one.axes
    grid = place.subgridspec(3, len(times)).subplots(sharex=True, sharey=True, squeeze=False)
    misfit, label = one.misfit()
    low, high = map(float, np.quantile(one.rows["data"], [0.001, 0.999]))  # Without hot pixels.
    scale, most = Normalize(low, high), float(abs(misfit).max())
    layers = [
        (experiment, one.rows["data"], scale, "viridis"),
        (one.label or "fit", one.rows["fit"], scale, "viridis"),
        ("residual", misfit, Normalize(-most, most), "RdBu_r"),
    ]
    for t, when, column in zip(times, one.stated("t", times), grid.T, strict=True):
        now = one.rows["t"] == t
        (x, i), (y, j) = (np.unique(one.rows[axis][now], return_inverse=True) for axis in (a, b))
        for axes, (title, values, norm, cmap) in zip(column, layers, strict=True):
            if len(x) * len(y) <= 4 * len(i):
                pixels = np.full((len(y), len(x)), np.nan)
                pixels[j, i] = values[now]
                axes.pcolormesh(x, y, pixels, norm=norm, cmap=cmap, rasterized=True)
            else:
                axes.scatter(x[i], y[j], min(3e4 / len(i), 40), values[now], norm=norm, cmap=cmap)
            axes.set_title(f"{literal(title)}, {when}")
            axes.set(xlabel=one.titled(a), ylabel=one.titled(b))
            axes.set_aspect("equal" if np.ptp(x) / 4 < np.ptp(y) < 4 * np.ptp(x) else "auto")
            axes.label_outer()
    axes.figure.colorbar(grid[0, 0].collections[0], ax=grid[:2], label=one.titled(one.name))
    axes.figure.colorbar(grid[2, 0].collections[0], ax=grid[2], label=label, aspect=10)


def _draw_summary(fitted: list[_Fitted], labels: list[str], log: bool) -> Figure:
    """All data against the fit, its residuals against time, and how far off each series is."""
    figure, (values, times, sizes) = panels(3, None, (4.3, 3.8))
    for label, colour in zip(labels, colours(len(labels)), strict=True):
        own = [one for one in fitted if one.label == label]
        rows = stacked([one.rows for one in own])
        dots: dict[str, Any] = {"c": colour, "ms": 2, "alpha": 0.5, "rasterized": True}
        values.plot(rows["fit"], rows["data"], "o", **dots)
        times.plot(rows["t"], rows["residual"], "o", **dots)
        misfits = [np.sqrt(np.mean(one.rows["residual"] ** 2)) for one in own]
        sizes.plot(np.arange(len(own)) + 1, misfits, "o", c=colour, ms=4, label=literal(label))
        worst = int(np.argmax(misfits))
        sizes.annotate(" " + literal(own[worst].name), (worst + 1, misfits[worst]), fontsize=8)
    scale = "log" if (log or fitted[0].fit.log) else "linear"
    values.set(xlabel="fit", ylabel="data", xscale=scale, yscale=scale)
    values.plot(*[values.get_xlim()] * 2, c="gray", lw=0.8)
    times.axhline(0, color="gray", lw=0.8)
    times.set(xlabel=fitted[0].titled("t"), ylabel="weighted residual")
    sizes.set(xlabel="series, by its number", ylabel="root mean square residual", ylim=(0, None))
    if any(labels):
        sizes.legend()
    return figure


def draw_prediction(fits: dict[str, Fit], columns: Sequence[str], log: bool, ax: Any) -> Figure:
    """By default the fitted columns, the probes, the amounts, and the user's own columns."""
    first = next(iter(fits.values()))
    known = [c for c in first.prediction if all(f"{c}_low" in f.prediction for f in fits.values())]
    fitted = [name for name in dict.fromkeys(first.residuals["series"]) if name in known]
    usual = dict.fromkeys([*fitted, *(name for name in known if not _TECHNICAL.fullmatch(name))])
    names = (named_in(columns, known) or list(usual))[:MOST_PANELS]
    figure, all_axes = panels(len(names), ax)
    bands = {
        f"{label} {title}".strip() or "prediction": _where(fit.prediction, experiment=number)
        for label, fit in fits.items()
        for number, title in _experiment_names(fit).items()
    }
    for axes, name in zip(all_axes, names, strict=True):
        data, curves = _where(first.residuals, series=name), []
        for (label, whole), colour in zip(bands.items(), colours(len(bands)), strict=True):
            # The first instants are left out, as a rate may be infinite there.
            shown = whole["t"] >= data["t"][data["t"] > 0].min(initial=whole["t"][-1] / 1000)
            t, u, low, high = (whole[c][shown] for c in ("t", name, f"{name}_low", f"{name}_high"))
            curves += axes.plot(t, u, c=colour, label=literal(label))
            axes.fill_between(t, low, high, fc=colour, alpha=0.25)
        if len(data["t"]):
            axes.plot(data["t"], data["data"], "ko", ms=2, label="data")
        axes.set_xlabel(labelled("t", first.units.get("t")))
        axes.set_ylabel(labelled(name, first.units.get(name)))
        axes.grid(alpha=0.3)
        if (log or (first.log and name in fitted)) and use_logarithms(axes, curves):
            axes.set_xscale("log")
    legend(all_axes[0], title="with 95% bands")
    return figure
