"""The pictures of `converge` and `fit`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..model.problem import equations_of
from ..output.plots.figures import colours, labelled, literal, panels, save, unit_of
from .curves import Curve
from .tables import ERRORS, Study, label_of
from .trials import Trial

_LETTERS_PER_INCH = 13  # In a title.


def plot_convergence(path: Path, refine: str, studies: list[Study]) -> None:
    figure, grid = panels(2, 2)
    for axes, name in zip(grid.flat, ERRORS, strict=True):
        curves, largest = [], max(row[name] for _, rows in studies for row in rows) or 1
        for (values, rows), colour in zip(studies, colours(len(studies)), strict=True):
            first, second = (row["steps" if refine == "time" else "cells"] for row in rows[:2])
            # A file's cells are counted in all, but the picture's along an axis.
            counts = round(first ** (1 / np.log2(second / first))) * 2 ** np.arange(len(rows))
            errors = np.fmax([row[name] for row in rows], 1e-16 * largest)  # Rounding, for a 0.
            axes.loglog(counts, errors, "o-", c=colour, label=literal(label_of(values)))
            curves.append((counts, errors))
        counts, errors = min(curves, key=lambda curve: curve[1][-1])
        order = max(round(np.log2(errors[-2] / errors[-1])), 1)
        guide = axes.plot(counts, 0.6 * errors[-1] * (counts[-1] / counts) ** order, "--", c="gray")
        axes.legend(guide, [f"order {order}"])
        axes.set_xticks(counts, map(str, counts))
        axes.set_xticks([], minor=True)
        norm = "$L^2$" if "l2" in name else "$H^1$"
        axes.set(
            xlabel="steps" if refine == "time" else "cells along x",
            ylabel=f"{norm} error" + (", largest over time" if "max" in name else " at the end"),
        )
    if studies[0][0]:
        figure.legend(handles=axes.lines[:-1], loc="outside upper center", ncols=2)
    save(figure, path)


def plot_fit(
    path: Path,
    fitted: list[tuple[Curve, Trial]],
    values: dict[str, float],
    errors: dict[str, float],
) -> None:
    across = 2 if len(fitted) == 4 else min(len(fitted), 3)
    down = 2 * math.ceil(len(fitted) / across)  # Each curve has its residuals below it.
    figure, grid = panels(down, across, (6 if across == 1 else 4.5, 2.6))
    for spare in [*grid[::2].flat[len(fitted) :], *grid[1::2].flat[len(fitted) :]]:
        spare.remove()
    for (curve, trial), top, bottom in zip(fitted, grid[::2].flat, grid[1::2].flat, strict=False):
        _draw_curve(top, bottom, curve, trial)
        if len(fitted) > 1:
            top.set_title(literal(", ".join(Path(f).name for f in dict.fromkeys(curve.files))))
    terms = [f"{name} = {_with_error(values[name], errors[name])}" for name in values]
    per_line = int(_LETTERS_PER_INCH * figure.get_figwidth() / (max(map(len, terms)) + 3)) or 1
    lines = [",   ".join(terms[k : k + per_line]) for k in range(0, len(terms), per_line)]
    figure.suptitle("\n".join(lines), fontsize=10)
    save(figure, path)


def _draw_curve(top: Axes, bottom: Axes, curve: Curve, trial: Trial) -> None:
    t, series, units = curve.times, trial.series, dict(trial.problem.units or {})
    earliest = t[t > 0].min(initial=np.inf)
    log_time = t[-1] > (10 if curve.log else 300) * earliest
    start = t[0] if curve.log else 0
    shown = (series["t"] >= (earliest if log_time else start)) & (series["t"] <= t[-1])
    dense, exact = len(t) > 300, ~curve.below & ~curve.is_noise
    dots: dict[str, Any] = {"ms": 1.5 if dense else 3, "ls": ""}
    sigma = None if curve.sigma is None or dense else curve.sigma[exact]
    top.errorbar(t[exact], curve.values[exact], sigma, marker="o", lw=0.8, label="data", **dots)
    top.plot(series["t"][shown], series[curve.name][shown], label="fit", zorder=3)
    for rows, label, marker in ((curve.below, "upper limit", "v"), (curve.is_noise, "noise", "o")):
        if rows.any():
            top.plot(t[rows], curve.values[rows], c="0.6", label=label, marker=marker, **dots)
    if curve.log:
        if curve.floor:
            top.axhline(curve.floor, color="gray", lw=0.8, ls="--", label="floor")
        top.set_yscale("log", nonpositive="mask")
        top.set_ylim((curve.floor or curve.values.min()) / 4, 2 * curve.values.max())
    unit = unit_of(curve.name, units, equations_of(trial.problem), trial.problem.probes)
    top.set_ylabel(labelled(curve.name, unit))
    top.legend()
    misfit, label = -curve.misfit(series), "(data − fit) / σ"
    if curve.sigma is None:
        misfit *= 1 if curve.log else curve.size
        label = "ln(data / fit)" if curve.log else labelled("data − fit", unit)
    bottom.sharex(top)
    bottom.axhline(0, color="gray", lw=0.8)
    bottom.plot(t[exact | (misfit != 0)], misfit[exact | (misfit != 0)], marker="o", **dots)
    bottom.set(xlabel=labelled("t", units.get("t")), ylabel=label)
    bottom.set_xscale("log" if log_time else "linear")


def _with_error(value: float, error: float) -> str:
    """The error to two digits, and the value to the same place."""
    digits = 4
    if value and 0 < error < np.inf:
        digits = int(np.floor(np.log10(abs(value))) - np.floor(np.log10(error))) + 2
    return f"{value:#.{min(max(digits, 2), 8)}g} ± {error:#.2g}"
