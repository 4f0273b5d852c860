"""Random nonlinear models: against SciPy at order 1, and against what they conserve."""

import numpy as np
from given_mesh import solve
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from fcn_dolfinx import Dirichlet, Flux, Interval, Problem, Robin, Species, Table

TOL = 1e-4
# The rate at which a turns into b, with a constant k.
KINETICS = {
    "second order": lambda a, b, k: a * a / (1 + k),
    "autocatalytic": lambda a, b, k: a * b - k * b * b,
    "Monod": lambda a, b, k: b * a / (k + a),
    "Hill": lambda a, b, k: a * a / (k * k + a * a),
}
LAWS = [None, lambda u: u + 2 * u / (1 + 5 * u), lambda u: u + u**0.6, lambda u: u + u**1.5]


@st.composite
def batches(draw):
    """The rate, the start, and the final time."""
    law, k = KINETICS[draw(st.sampled_from(list(KINETICS)))], 10 ** draw(st.floats(-4, 0))
    start = draw(st.floats(0.5, 20)), 10 ** draw(st.floats(-3, 0))
    return (lambda a, b: law(a, b, k)), start, 10 ** draw(st.floats(0, 2))


def batch(rate, start, t_end, **keywords):
    species = {
        "a": Species(initial=start[0], reaction=lambda a, b: -rate(a, b)),
        "b": Species(initial=start[1], reaction=lambda a, b: 0.5 * rate(a, b)),
    }
    return Problem(t_end=t_end, species=species, **keywords)


@given(batches())
@example((lambda a, b: a * b - 0.0098 * b * b, (0.787, 1.0), 6.1237))  # A last term near 0.
def test_kinetics_of_order_1_agree_with_scipy(model):
    rate, start, t_end = model
    series = solve(batch(*model, alpha=1)).series
    truth = solve_ivp(
        lambda _, y: np.array([-1, 0.5]) * rate(max(y[0], 0), y[1]),
        (0, t_end),
        start,
        "LSODA",
        series["t"],
        rtol=1e-11,
        atol=1e-16,
    ).y
    for name, values in zip("ab", truth, strict=True):
        allowed = 3 * TOL * (abs(values) + 0.05 * series["t"] * abs(rate(*truth)))
        assert np.all(abs(series[name] - values) < allowed + 3e-8 * TOL * values.max() + 1e-13)


@given(batches(), st.floats(0.3, 1))
def test_kinetics_of_any_order_keep_the_mass_and_the_signs(model, alpha):
    series, start = solve(batch(*model, alpha=alpha)).series, model[1]
    np.testing.assert_allclose(series["a"] + 2 * series["b"], start[0] + 2 * start[1], rtol=1e-6)
    assert min(series["a"].min(), series["b"].min()) > -3 * TOL * start[0]


@given(
    alpha=st.sampled_from([0.4, 0.7, 1.0]),
    memory_in=st.sampled_from(["storage", "flux"]),
    storage=st.sampled_from(LAWS),
    steepness=st.floats(0, 20),
    initial=st.sampled_from([0.0, 0.2]),
    supply=st.sampled_from([Dirichlet, Flux, lambda level: Robin(5, level)]),
    level=st.sampled_from([1.0, Table([0, 0.1, 0.1, 9], [1, 1, 0, 0])]),
)
def test_nonlinear_soaking_keeps_the_balance_and_the_sign(
    alpha, memory_in, storage, steepness, initial, supply, level
):
    problem = Problem(
        mesh=Interval(0, 1, 12),
        alpha=alpha,
        memory_in=memory_in,
        t_end=0.5,
        storage=storage,
        diffusivity=lambda u: 0.1 * (1 + steepness * u * u),
        initial=initial,
        boundary={"xmin": supply(level)},
        bounded=True,
    )
    series = solve(problem, tol=1e-3).series
    gained, entered = series["u_amount"] - series["u_amount"][0], series["u_entered_xmin"]
    np.testing.assert_allclose(gained, entered, atol=1e-4 * abs(entered).max())  # A tenth of tol.
    assert abs(entered).max() > 1e-3 and series["u_min"].min() > -3e-3 * series["u_max"].max()
