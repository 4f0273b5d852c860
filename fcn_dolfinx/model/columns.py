"""The columns of the series: those that a run records, and the `curves` that follow from them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import ProblemError
from .conditions import Condition, Inlet, Tank
from .usercode import arguments_for, explain

if TYPE_CHECKING:
    from .problem import Problem

type Columns = dict[str, np.ndarray]

WHOLE_BOUNDARY = "boundary"
"""The name of the side that a lone condition applies to."""


class Column(NamedTuple):
    """What a recorded column holds."""

    kind: str
    species: int = 0
    place: int = 0
    """Among the probes, the integrals, or the species' sides."""


def columns_of(problem: "Problem") -> list[str]:
    """The header of series.csv."""
    return [*recorded_columns(problem), *problem.curves]


def recorded_columns(problem: "Problem") -> dict[str, Column]:
    """All but the `curves`."""
    columns = list(_every_column(problem))
    for name, count in Counter([*(name for name, _ in columns), *problem.curves]).items():
        if count > 1:
            raise ProblemError(
                f"Two columns of the series would be named {name!r}. Rename a probe, an integral,"
                " a curve or a species."
            )
    return dict(columns)


def with_curves(problem: "Problem", recorded: Columns) -> Columns:
    """The whole series. A curve gets whole columns from t = 0 on, and may use earlier curves."""
    columns = dict(recorded)
    for name, function in problem.curves.items():
        label = f"curves[{name!r}]"
        arguments = arguments_for(label, function, columns)
        try:
            with np.errstate(all="ignore"):
                values = function(**{key: column.copy() for key, column in arguments.items()})
            columns[name] = np.zeros_like(columns["t"])
            np.copyto(columns[name], values)
        except Exception as error:
            raise ProblemError(
                f"{label} must give one real number for each row, from NumPy arrays. "
                + explain(error)
            ) from None
    return columns


def _conditions(problem: "Problem", species: str) -> dict[str, Condition]:
    own = problem.species[species].boundary if problem.species else None
    boundary = problem.boundary if own is None else own
    if isinstance(boundary, Mapping):
        return {str(side): condition for side, condition in boundary.items()}
    return {WHOLE_BOUNDARY: boundary} if boundary else {}


def _every_column(problem: "Problem") -> Iterator[tuple[str, Column]]:
    yield "t", Column("t")
    discharges: dict[str, Column] = {}
    for k, name in enumerate(problem.species or ["u"]):
        if problem.mesh is None:
            yield name, Column("integral", k)
            continue
        sides = _conditions(problem, name)
        for kind in ("integral", "min", "max"):
            yield f"{name}_{kind}", Column(kind, k)
        for place, probe in enumerate(problem.probes):
            yield f"{name}_{probe}", Column("probe", k, place)
        for kind in ("flux", "amount", "entered", "rate", "tank"):
            if kind == "amount":
                yield f"{name}_amount", Column(kind, k)
                continue
            for place, (side, condition) in enumerate(sides.items()):
                if kind != "tank" or isinstance(condition, Tank):
                    yield f"{name}_{kind}_{side}", Column(kind, k, place)
                if isinstance(condition, Inlet):
                    discharges.setdefault(f"discharge_{side}", Column("discharge", k, place))
    for place, name in enumerate(problem.integrals):
        yield name, Column("integrals", 0, place)
    yield from discharges.items()
