"""What a fit has found: as an object, as text, and in its folder. This needs no solver."""

import csv
import json
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import InitVar, asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ProblemError, warn
from ..model import checks
from ..model.columns import Columns
from .files import FORMAT, check_format, read_columns, write_columns, write_json
from .folder import FIT_STATE, files_of, remove

MOST_PROFILES = 30
"""More curves than this cannot be told apart in one panel."""
_CURVES, _RESIDUALS, _PREDICTION = "fit-curves.csv", "fit-residuals.csv", "prediction.csv"
_WORDS = ("file", "series", "column")  # The columns of text in fit-residuals.csv.
BEYOND_CHANCE = 2
"""Standard deviations, of a statistic of independent noise."""


@dataclass(repr=False)
class Fit:
    """What `fit` has found. It can be pickled, but a copy cannot `predict` anew.

    Attributes:
        parameters, standard_errors: the fitted values and their errors, by name.
        mesh_shifts: how far each would move on a finer mesh, if the fit has chosen its mesh.
        correlations: those of the parameters, as `correlations["D"]["alpha"]`.
        reduced_chi_square: near 1 if the model explains the data to within given uncertainties.
        floors: in a fit of logarithms, the level of each series below which values are noise.
        warnings: the reasons not to trust the fit.
        solves, starts: how many runs it took, and how many searches.
        intervals: `[low, high]` at 95%, with None for an end that the data does not bound.
        noise: for each series, the standard deviation and the correlations of its noise.
        aicc: the corrected Akaike criterion. Among fits to the same data, the least is best.
        crossings: the answers to `when`, as dicts with the "time", "low" and "high".
        experiments: for each, the parameters that `each` gave it, and its "file".
        log, units, digests: whether logarithms were fitted, the columns' units, and checksums of
            the data and of its weights.
        curves, residuals, prediction: the columns of fit-curves.csv, fit-residuals.csv and
            prediction.csv, as dicts of arrays.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    mesh_shifts: dict[str, float]
    correlations: dict[str, dict[str, float]]
    reduced_chi_square: float
    floors: dict[str, float]
    warnings: list[str]
    solves: int
    intervals: dict[str, list[float | None]] = field(default_factory=dict)
    noise: dict[str, dict[str, Any]] = field(default_factory=dict)
    aicc: float = math.nan
    log: bool = False
    units: dict[str, str] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    starts: int = 1
    crossings: list[dict[str, Any]] = field(default_factory=list)
    experiments: list[dict[str, Any]] = field(default_factory=list, compare=False)
    tables: InitVar[Sequence[Columns]] = ()
    model: InitVar[Callable[..., tuple[Columns, list[str]]] | None] = None

    def __post_init__(self, tables: Sequence[Columns], model: Any) -> None:
        self.curves, self.residuals, self.prediction = tables or ({}, {}, {})
        self.predictor = model or _no_model

    def predict(self, t_end: float | None = None, **parameters: Any) -> Columns:
        """The series up to `t_end`, or else to the data's end, as a dict of arrays: "t", and each
        column as NAME, NAME_low and NAME_high, which is a 95% band. Keywords give other values to
        the parameters that were not fitted. Under MPI, all ranks must call it.

        Example:
            found.predict(50, thickness=3)["released_high"][-1]
        """
        table, doubts = self.predictor(t_end, parameters)
        for doubt in dict.fromkeys(doubts):
            warn(doubt)
        return table

    def when(
        self,
        column: str,
        level: float,
        t_end: float | None = None,
        *,
        experiment: int | None = None,
        **parameters: Any,
    ) -> tuple[float | None, ...]:
        """`(time, low, high)`: when the prediction of `column` first reaches `level`, with a 95%
        interval. Each is None if that is after `t_end`, which by default is the end of the fit's
        own prediction, or else of the data. Of several experiments, give the number of one.
        Further keywords are as for `predict`.

        Example:
            time, earliest, latest = found.when("u_steel", 0.6, t_end=200)
        """
        level, table = checks.number("level", level), self.prediction
        end = table["t"][-1] if table else None
        if parameters or not table or (t_end is not None and t_end != end):
            table = self.predict(end if t_end is None else t_end, **parameters)
        checks.one_of("column", column, [name for name in table if f"{name}_low" in table])
        rows = table.get("experiment", experiment) == experiment
        if not np.any(rows):
            raise ProblemError("Say which experiment is meant, with experiment=1, 2, …")
        rows &= np.isfinite(table[f"{column}_low"])
        t, middle, low, high = (
            table[n][rows] for n in ("t", column, f"{column}_low", f"{column}_high")
        )
        sign, edges = (1, (high, low)) if middle[0] <= level else (-1, (low, high))
        return tuple(_first_root(t, sign * (values - level)) for values in (middle, *edges))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"predictor": _no_model}

    def __repr__(self) -> str:
        return f"Fit({', '.join(estimates_of(self))})"


def _no_model(*_: object) -> tuple[Columns, list[str]]:
    raise ProblemError(
        "A loaded or pickled fit has no model. Fit again, with `predict=` to keep its band."
    )


def _first_root(t: np.ndarray, values: np.ndarray) -> float | None:
    """When the values first rise to zero."""
    from scipy.interpolate import PchipInterpolator

    if values[0] >= 0:
        return float(t[0])
    roots = PchipInterpolator(t, values).roots(extrapolate=False)
    return float(np.nanmin(roots)) if len(roots) else None


def estimates_of(found: Fit, most: int = 12) -> list[str]:
    errors = found.standard_errors
    terms = [f"{name} = {with_error(v, errors[name])}" for name, v in found.parameters.items()]
    return terms[:most] + ["…"] * (len(terms) > most)


def with_error(value: float, error: float | None) -> str:
    """The error to two digits, and the value to the same place."""
    if not error or not 1e-10 * abs(value) < error < 10 * abs(value):
        return f"{value:.4g} ± {math.inf if error is None else error:.2g}"
    place = math.floor(math.log10(float(f"{error:.2g}"))) - 1
    power = math.floor(math.log10(max(abs(value), error)))
    if place <= 0 and power >= -3:
        return f"{value:.{-place}f} ± {error:.{-place}f}"
    value, error, digits = value / 10**power, error / 10**power, max(power - place, 0)
    return f"({value:.{digits}f} ± {error:.{digits}f})e{power}"


def unit_of(
    column: str, units: Mapping[str, str], species: Collection[str], probes: Collection[str]
) -> str | None:
    """The column's own unit, or else that of the species of which it is a value."""
    for name in species if column not in (*units, *species) else ():
        kind = column.removeprefix(f"{name}_")
        if kind != column and (kind in ("min", "max", *probes) or kind.startswith("tank_")):
            return units.get(name)
    return units.get(column)


def table_of(found: Fit) -> str:
    width = max(9, *map(len, found.parameters))
    lines = ["", f"{'':{width}}  {'value':>12}  std. error  correlations"]
    for name, value in found.parameters.items():
        error = found.standard_errors[name]
        correlations = " ".join(f"{c:6.3f}" for c in found.correlations[name].values())
        lines.append(f"{name:{width}}  {value:12.6g}  {error:10.2g}  {correlations}")
    if found.intervals:
        lines += ["", f"{'95%':{width}}  {'from':>12}  {'to':>10}"]
    for name, ends in found.intervals.items():
        low, high = ("unbounded" if end is None else f"{end:.4g}" for end in ends)
        lines.append(f"{name:{width}}  {low:>12}  {high:>10}")
    return "\n".join(lines)


def compare(fits: Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Rank `fits` to the same data: a list or a dict of what `fit` returned, or of their folders.

    The table is a dict of columns, best first: `name`, `aicc`, its `excess` over the best, the
    `weight`, which is the model's share of the evidence, and the `parameters` as text.

    Example:
        compare({"Fick": fick, "fractional": fractional})["weight"]
    """
    named = _comparable(fits)
    rows = len(next(iter(named.values())).residuals["t"])
    counts = [len(one.parameters) + ("sigma" not in one.residuals) for one in named.values()]
    penalties = np.array([akaike_penalty(count, rows) for count in counts])
    deviances = np.array([one.aicc for one in named.values()]) - penalties
    closest = [*named.values()][deviances.argmin()]
    aicc = deviances / _overdispersion(closest, rows) + penalties
    names, aicc = [[*named][k] for k in aicc.argsort()], np.sort(aicc)
    evidence = np.exp((aicc[0] - aicc) / 2)
    return {
        "name": names,
        "aicc": aicc,
        "excess": aicc - aicc[0],
        "weight": evidence / evidence.sum(),
        "parameters": [", ".join(estimates_of(named[name])) for name in names],
    }


def akaike_penalty(parameters: int, rows: int) -> float:
    return 2 * parameters * rows / (rows - parameters - 1) if rows > parameters + 1 else math.inf


def _overdispersion(found: Fit, rows: int) -> float:
    """How many times the noise found inflates a gain in χ²: ĉ of the quasi-likelihood AICc."""
    chance = BEYOND_CHANCE * math.sqrt(len(found.noise) / rows)
    inflations = [
        math.prod((1 + rho) / (1 - rho) for rho in noise["correlation"].values() if rho > chance)
        for noise in found.noise.values()
    ]
    excess = found.reduced_chi_square - 1 if "sigma" in found.residuals else 0
    return np.mean(inflations) * (1 + excess * (excess > BEYOND_CHANCE * math.sqrt(2 / rows)))


def _comparable(fits: Any) -> dict[str, Fit]:
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        fits = [fits]
    if not isinstance(fits, Mapping):
        fits = {f"fit {n}" if isinstance(f, Fit) else str(f): f for n, f in enumerate(fits, 1)}
    if len(fits) < 2 or not all(isinstance(one, Fit | str | os.PathLike) for one in fits.values()):
        raise ProblemError("compare needs two or more fits, or their folders.")
    named = {name: f if isinstance(f, Fit) else load_fit(Path(f)) for name, f in fits.items()}
    first, cures = next(iter(named)), {"data": "rows", "weights": "`sigma=`, `log=` and `floor=`"}
    for name, found in named.items():
        if not found.digests:
            raise ProblemError(f"{name} is from before fits had an aicc. Repeat that fit.")
        if found.aicc in (None, math.inf):
            raise ProblemError(f"{name} has too few values for its parameters to be compared.")
        for part, cure in cures.items():
            if found.digests[part] != named[first].digests[part]:
                raise ProblemError(
                    f"{first} and {name} were fitted with different {part}, so their misfits"
                    f" cannot be compared. Fit both with the same {cure}."
                )
    return named


def write_fit(folder: Path, found: Fit, provenance: dict[str, Any]) -> None:
    """Replace all that an earlier run of the command found."""
    remove(folder, [path for path in files_of(folder, "fit") if path.name != FIT_STATE])
    write_columns(folder / _CURVES, found.curves)
    write_columns(folder / _RESIDUALS, found.residuals)
    write_answers(folder, found, provenance)


def write_answers(folder: Path, found: Fit, provenance: dict[str, Any]) -> None:
    """What a prediction adds to."""
    if found.prediction:
        write_columns(folder / _PREDICTION, found.prediction)
    write_json(folder / "fit.json", {"format": FORMAT, **asdict(found), "origin": provenance})


def load_fit(folder: Path) -> Fit:
    try:
        stored = json.loads((folder / "fit.json").read_bytes())
        check_format(stored["format"], folder)
        tables = [read_columns(folder / _CURVES), read_columns(folder / _RESIDUALS, _WORDS)]
        tables.append(read_columns(path) if (path := folder / _PREDICTION).exists() else {})
        # The first release wrote none of these.
        first: dict[str, Any] = {"mesh_shifts": {}, "floors": {}, "solves": 0}
        known = {f.name: stored[f.name] for f in fields(Fit) if f.name in stored}
        return Fit(**first | known, tables=tables)
    except ProblemError:
        raise
    except (OSError, ValueError, LookupError, TypeError, csv.Error) as error:
        raise ProblemError(
            f"{folder} holds no finished fit, or is damaged ({error}). Give the folder that a fit"
            " wrote."
        ) from None


def stacked(tables: Sequence[Columns]) -> Columns:
    """One table below another. A single value stands for a whole column, and NaN for none."""
    names = dict.fromkeys(name for table in tables for name in table)
    return {
        name: np.concatenate(
            [np.broadcast_to(one.get(name, np.nan), len(one["t"])) for one in tables]
        )
        for name in names
    }
