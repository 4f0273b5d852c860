"""A keyword that the fingerprint does not know counts all the same."""

from dataclasses import make_dataclass

import pytest

from fcn_dolfinx import Interval, Problem, ProblemError, Robin, solve

Newer = make_dataclass("Newer", [("novel", object, None)], bases=(Problem,), frozen=True)
SEAL = {("coat", "xmax"): Robin(2.0, 0.0)}


def run(out, novel=SEAL, edge=0.5, **options):
    regions = {"coat": lambda x: x[0] > edge, "core": lambda x: x[0] < edge}
    given = {"mesh": Interval(0, 1, 4), "alpha": 1, "t_end": 1, "regions": regions}
    return solve(Newer(**given, novel=novel), steps=2, frames=0, out=out, **options)


@pytest.mark.parametrize(
    "change",
    [
        {"novel": None},
        {"novel": {("core", "xmax"): Robin(2.0, 0.0)}},
        {"novel": {("coat", "xmax"): Robin(2.1, 0.0)}},
        {"edge": 0.75},
    ],
)
def test_another_value_or_place_is_refused(tmp_path, change):
    run(tmp_path)
    with pytest.raises(ProblemError, match="differs: novel"):
        run(tmp_path, resume=True, **change)
    assert run(tmp_path, resume=True, t_end=2).t == 2
