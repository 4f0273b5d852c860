"""`plot`: which pictures a run or a fit gets, or several together."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from ...errors import ProblemError
from ...model import checks
from ..fits import Fit
from ..results import StoredRun, load
from .fields import animate, draw_fields, draw_map, is_profile, overlay_profiles
from .figures import Figure, drawing, save
from .series import draw_series, draw_steps, log_start
from .studies import draw_fits, draw_prediction


@drawing()
def plot(
    result: Any,
    picture: str | None = None,
    *,
    columns: str | Sequence[str] = (),
    log: bool = False,
    animate: bool = False,
    format: str | None = None,
    ax: Any = None,
) -> Figure:
    """Draw a run or a fit, and return the Matplotlib figure. Under MPI, call it on one rank.

    Args:
        result: what `solve`, `load` or `fit` gave, or the path of a folder that they wrote. A list
            of these is overlaid, and so is a dict, whose keys are the labels.
        picture: which of the pictures to return. A run has "series", which is the default, and
            "steps"; with a folder it also has "fields-u" and "map-u", for each species. A fit has
            "fit", and "prediction" if it made one.
        columns: the columns of the series, or of the prediction, to draw.
        log: whether to draw them on logarithmic axes.
        format: "png", "pdf" or "svg", to save all pictures in the first folder as the command does.
        animate: whether to save them, and with them a GIF of the fields.
        ax: Matplotlib axes to draw into, for a picture of one panel.

    Example:
        plot({"slow": solve(problem(0.5)), "fast": solve(problem(0.9))}, columns="u_max")
    """
    given = result if isinstance(result, dict | list | tuple) else [result]
    results = labelled_results(given)
    columns = [columns] if isinstance(columns, str) else columns
    if format or animate:
        first = next(iter(given.values() if isinstance(given, dict) else given))
        if not (folder := _folder_of(first)):
            raise ProblemError("format and animate need a folder. Use the figure's savefig.")
        suffix = checks.one_of("format", format or "png", ["png", "pdf", "svg"])
        save_pictures(results, folder, suffix, columns, log, animate)
    if ax is not None and not isinstance(ax, Axes):
        raise ProblemError(f"ax must be one of Matplotlib's Axes, not {type(ax).__name__}.")
    pictures = _pictures(results, columns, log)
    name = checks.one_of("picture", picture or next(iter(pictures), "series"), pictures)
    if (figure := pictures[name](ax)) is None:
        raise ProblemError("Fields are overlaid only in 1D, at times that all runs have.")
    return figure


def labelled_results(results: Any) -> dict[str, Any]:
    """Each one opened, by its key, its folder or its number. One that is alone has the label ""."""
    if not results:
        raise ProblemError("plot needs a result, a fit or a folder to draw.")
    if not isinstance(results, dict):
        folders = [_folder_of(one) for one in results]
        choices = [f and f.resolve().name for f in folders], folders, range(1, len(folders) + 1)
        labels = next(names for names in choices if all(names) and len({*names}) == len(results))
        results = dict(zip(labels, results, strict=True))
    return {str(label) * (len(results) > 1): _opened(one) for label, one in results.items()}


def _folder_of(result: Any) -> Path | None:
    is_path = isinstance(result, str | os.PathLike)
    return Path(result).expanduser() if is_path else getattr(result, "folder", None)


def _opened(result: Any) -> Any:
    if isinstance(result, Fit) or (hasattr(result, "series") and hasattr(result, "summary")):
        return result
    if not (folder := _folder_of(result)):
        raise ProblemError(f"plot draws a result, a fit or a folder, not {result!r}.")
    return load(folder)


def _pictures(results: dict[str, Any], columns: Sequence[str], log: bool) -> dict[str, partial]:
    """How to draw each picture that there is data for, by its name."""
    first, overlay = next(iter(results.values())), "" not in results
    if len({isinstance(one, Fit) for one in results.values()}) > 1:
        raise ProblemError("Runs and fits cannot be overlaid. Give only one kind.")
    pictures: dict[str, partial] = {}
    if isinstance(first, Fit):
        pictures["fit"] = partial(draw_fits, results, log)
        if all(one.prediction for one in results.values()):
            pictures["prediction"] = partial(draw_prediction, results, columns, log)
        return pictures
    if overlay or len(first.series["t"]) > 1:
        pictures["series"] = partial(draw_series, results, columns, log)
    if not overlay and pictures:
        pictures["steps"] = partial(draw_steps, first, log)
    runs = {label: _with_frames(one) for label, one in results.items()}
    if not all(len(getattr(run, "times", ())) for run in runs.values()):
        return pictures
    for name in (run := next(iter(runs.values()))).species:
        draw = partial(overlay_profiles, runs) if overlay else partial(draw_fields, run)
        pictures[f"fields-{name}"] = partial(draw, name)
        if not overlay and is_profile(run) and len(run.times) > 1:
            pictures[f"map-{name}"] = partial(draw_map, run, name, log_start([run], log))
    return pictures


def _with_frames(run: Any) -> Any:
    """A result's frames are only in its folder."""
    is_stored = not isinstance(run, StoredRun) and run.folder and run.folder.is_dir()
    return StoredRun(run.folder) if is_stored else run


@drawing()
def save_pictures(
    results: dict[str, Any],
    folder: Path,
    suffix: str = "png",
    columns: Sequence[str] = (),
    log: bool = False,
    animated: bool = False,
    prefix: str = "plot-",
) -> list[Path]:
    """Draw all that there is data for, and list the files."""
    if animated and ("" not in results or isinstance(results[""], Fit)):
        raise ProblemError("An animation shows one run. Give one folder.")
    prefix += "overlay-" * ("" not in results)
    drawn = ((name, draw(None)) for name, draw in _pictures(results, columns, log).items())
    paths = [save(figure, folder / f"{prefix}{name}.{suffix}") for name, figure in drawn if figure]
    if animated:
        run = _with_frames(results[""])
        paths += [animate(run, name, folder / f"plot-animation-{name}.gif") for name in run.species]
    return paths
