"""A run does not resume with other interfaces."""

import pytest

from fcn_dolfinx import Interval, Problem, ProblemError, solve


def run(out, edge=0.5, transfer=2.0, solubility=None, **options):
    regions = {"coat": lambda x: x[0] > edge, "core": lambda x: x[0] < edge}
    given = {"mesh": Interval(0, 1, 4), "alpha": 1, "t_end": 1, "regions": regions}
    contacts = {("coat", "core"): transfer} if transfer else None
    interfaces = {"contacts": contacts, "solubility": solubility or {"coat": 2.0}}
    return solve(Problem(**given, **interfaces), steps=2, frames=0, out=out, **options)


@pytest.mark.parametrize(
    "change", [{"transfer": None}, {"transfer": 2.1}, {"solubility": {"core": 2.0}}, {"edge": 0.75}]
)
def test_another_value_or_place_is_refused(tmp_path, change):
    run(tmp_path)
    with pytest.raises(ProblemError, match="differs"):
        run(tmp_path, resume=True, **change)
    assert run(tmp_path, resume=True, t_end=2).t == 2
