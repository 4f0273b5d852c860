"""The built-in shapes: lines of nodes, and cells that are left to the solver."""

import numpy as np
import pytest

from fcn_dolfinx import Box, Dirichlet, Interval, Problem, ProblemError, Rectangle, solve


@pytest.mark.parametrize(
    "mesh",
    [
        Interval(0, 1, 5, breaks=[0.93]),
        Rectangle((0, 0), (1, 1), 5, breaks=([0.93], [])),
        Box((0, 0, 0), (1, 1, 1), 2, breaks=([0.93], [], [0.1])),
    ],
)
@pytest.mark.parametrize("cells", [None, 9])
def test_a_layer_ends_on_a_break(mesh, cells):
    problem = Problem(
        mesh=mesh,
        alpha=1,
        t_end=1e9,
        steps=3,
        scheme="l1",
        regions={"core": lambda x: x[0] < 0.93, "coat": lambda x: x[0] > 0.93},
        diffusivity={"core": 1, "coat": 0.01},
        boundary={"xmin": Dirichlet(1), "xmax": Dirichlet(0)},
    )
    flux = solve(problem, cells=cells).series["u_flux_xmin"][-1]
    assert flux == pytest.approx(1 / (0.93 + 0.07 / 0.01), rel=1e-5)


@pytest.mark.parametrize("breaks", [[0.3], [0.3, 0.4], ([0.3],), ([], [2]), 0.3])
def test_breaks_need_a_list_for_each_axis_within_the_shape(breaks):
    with pytest.raises(ProblemError, match="Rectangle's breaks"):
        Rectangle((0, 0), (1, 1), breaks=breaks)


def test_a_shape_shows_what_was_stated():
    for text in ("Interval(0, 2, breaks=[0.5])", "Rectangle((0.0, 0.0), (1.0, 2.0), (3, 4))"):
        assert repr(eval(text)) == text


def test_a_shape_without_cells_gets_a_mesh():
    problem = Problem(mesh=Interval(0, 1), alpha=1, t_end=1e-4, boundary={"xmin": Dirichlet(1)})
    amount = solve(problem).series["u_amount"][-1]
    assert amount == pytest.approx(2 * np.sqrt(1e-4 / np.pi), rel=9e-3)
