"""The columns of the series."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .problem import Problem

WHOLE_BOUNDARY = "boundary"
"""The name of the side that a lone condition applies to."""


def columns_of(problem: "Problem") -> list[str]:
    """The header of series.csv. A name that comes twice is the user's mistake."""
    columns = list(_every_column(problem))
    counts = Counter(name for name, _ in columns)
    return [name for name, gives_way in columns if not (gives_way and counts[name] > 1)]


def places_of(problem: "Problem", columns: Iterable[str]) -> list[int]:
    """Where these stand in a row that has every column."""
    places: dict[str, int] = {}
    for place, (name, gives_way) in enumerate(_every_column(problem)):
        if not (gives_way and name in places):
            places[name] = place
    return [places[name] for name in columns]


def _every_column(problem: "Problem") -> Iterator[tuple[str, bool]]:
    """Each name, and whether it gives way to a probe or an integral of the same name.

    Those added since the first release do, so that the problems written for it still run.
    """
    yield "t", False
    for name in problem.species or ["u"]:
        own = problem.species[name].boundary if problem.species else None
        boundary = problem.boundary if own is None else own
        if isinstance(boundary, Mapping):
            sides = list(boundary)
        else:
            sides = [WHOLE_BOUNDARY] if boundary else []
        first = ["integral", "min", "max", *problem.probes]
        first += [f"{kind}_{side}" for kind in ("flux", "inflow") for side in sides]
        later = ["amount", *(f"{kind}_{side}" for kind in ("entered", "rate") for side in sides)]
        yield from ((f"{name}_{column}", False) for column in first)
        yield from ((f"{name}_{column}", True) for column in later)
    yield from ((name, False) for name in problem.integrals)
