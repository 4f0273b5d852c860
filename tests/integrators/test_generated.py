"""Random linear models over all features: every column must agree with the Laplace transform.

For hundreds of them:  pytest tests/integrators/test_generated.py --hypothesis-profile thorough
"""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from given_mesh import march, solve
from hypothesis import given
from hypothesis import strategies as st
from linear_rods import Rod, first_order, pieces

from fcn_dolfinx import Memory, Tempered
from fcn_dolfinx.system import basis

TOL = 1e-4
ORDERS = st.sampled_from([0.2, 0.3, 0.5, 0.7, 0.85, 0.96, 1.0])
TEMPERED = st.builds(Tempered, st.sampled_from([0.3, 0.6]), st.sampled_from([0.1, 5.0]))
SLABS = Memory(lambda s: np.sqrt(s) * np.tanh(np.sqrt(s)))
CAPUTO_FABRIZIO = Memory(lambda s: s / (0.4 * s + 0.6))
ZENER = Memory(lambda s: (1 + 0.5 * s**0.6) / (1 + 2 * s**0.6))
IMMOBILE = st.one_of(ORDERS, TEMPERED, st.just(SLABS)).map(lambda m: [(1.0, 0.6), (m, 0.4)])
MEMORIES = st.one_of(ORDERS, ORDERS, TEMPERED, IMMOBILE)
ONLY_STORAGE = st.sampled_from([1.3, [(1.5, 0.2), (1.0, 2.0)], CAPUTO_FABRIZIO])


@st.composite
def rods(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    t_end, in_flux = one_of(0.1, 1.0, 10.0, 1000.0), one_of(False, False, True)

    def data():
        a, b, end = one_of(0.01, 0.1, 0.25) * t_end, 0.5 * t_end, 2 * t_end
        pulse = [(0.0, 1.0), (a, 1.0), (a, 0.0), (end, 0.0)]
        late = [(0.0, 0.0), (a, 0.0), (a, 2.0), (end, 1.0)]
        return one_of(0.0, 1.0, pulse, late, [(0.0, 0.0), (a, 1.0), (b, 0.0), (end, 0.0)])

    alphas = (draw(MEMORIES if in_flux else st.one_of(MEMORIES, MEMORIES, ONLY_STORAGE)),)
    if one_of(False, False, False, True):
        alphas = (draw(ORDERS), draw(MEMORIES))
    diffusivity = one_of(0.01, 0.1, 1.0)
    is_wave = first_order(alphas[0])[1] > 1
    is_plain = not (is_wave or alphas[0] is CAPUTO_FABRIZIO)
    velocity = one_of(0.0, 0.0, 4.0) * diffusivity * (not is_wave)
    kinds = [None, "dirichlet", "dirichlet", "robin", "flux", "tank", "film"]
    sides = [one_of(*kinds), one_of(*kinds)]
    if velocity:  # Without a condition where water enters, u may grow without bound.
        sides = [one_of("inlet", "dirichlet"), one_of("inlet", *kinds)]
    rod = Rod(
        cells=one_of(6, 12),
        alphas=alphas,
        in_flux=in_flux,
        t_end=t_end,
        diffusivity=diffusivity,
        capacity=one_of(1.0, 0.3),
        velocity=velocity,
        decay=one_of(0.0, 0.0, 2.0),
        initial=one_of((0.0, 0.0), (1.0, 0.0), (0.0, 4.0), (0.5, 2.0)),
        source=data() if one_of(False, False, True) else 0.0,
        sides=tuple(kind and (kind, data(), one_of(0.5, 20.0)) for kind in sides),
        leak=one_of(None, None, None, 0.3, -0.2, ZENER) if is_plain else None,
        viscosity=one_of(None, None, None, 0.5, 1.0) if is_plain and not in_flux else None,
        times=one_of((), (0.003 * t_end, 0.251 * t_end, 0.7 * t_end)),
    )
    can_take_slug = in_flux or (rod.is_per_time and len(alphas) == 1)
    return replace(rod, slug=one_of(None, 0.0, 0.3 * t_end)) if can_take_slug else rod


def worst_errors(rod, tol=TOL, **options):
    """For each column, its worst error over what is promised, and the time of that."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(velocity has|Péclet|below zero)")
        series = solve(rod.problem(), tol=tol, **options).series
        fields = np.array([s.u.x.array.copy() for s in march(rod.problem(), tol=tol, **options)])
    t = series["t"]
    starts = {0.0, rod.slug or 0.0, *pieces(rod.source)}.union(
        *(pieces(s[1]) for s in rod.sides if s)
    )
    firsts = [t.searchsorted(start, "right") + k for start in starts for k in (0, 1, 3)]
    spread = np.linspace(1, len(t) - 1, 25).astype(int)
    rows = np.unique(np.clip([*firsts, *spread, *t.searchsorted(rod.times)], 1, len(t) - 1))
    truths = [rod.truth(at) for at in t[rows]]
    truth = {name: np.array([one[name] for one in truths]) for name in truths[0]}
    age = t[rows] - [max(start for start in starts if start < at) for at in t[rows]]

    norms = np.sqrt(np.mean(truth["u"] ** 2, axis=1))
    scale = max(norms.max(), abs(rod.nodal_start).max(), 0.7 * any("tank" in n for n in truth))
    if not scale:
        return {}
    # Near a zero, a value is measured against what it is a little earlier and later.
    near = [
        [rod.truth(at + k * 0.1 * a) for at, a in zip(t[rows], age, strict=True)] for k in (-1, 1)
    ]
    around = {n: np.max([[abs(one[n]) for one in side] for side in near], axis=0) for n in truth}
    has_moved = np.sqrt(np.mean((truth["u"] - rod.nodal_start) ** 2, axis=1)) > 30 * tol * scale
    size = np.maximum(norms, 1e-3 * scale * (t[rows] <= t[rows][norms.argmax()]) + 1e-7 * scale)
    size = np.maximum(size, 0.5 * np.sqrt(np.mean(around["u"] ** 2, axis=1)))
    ratios = {"u": np.sqrt(np.mean((fields[rows] - truth["u"]) ** 2, axis=1)) / (3 * tol * size)}
    for name, values in truth.items():
        if "_flux_" in name or "_rate_" in name:
            # A curve that carries next to nothing, in its far tail or before it arrives, is free.
            rate = abs(truth[name.replace("_flux_", "_rate_")])
            has_risen = np.maximum.accumulate(rate * t[rows]) > 10 * tol * scale
            counts = has_moved & (rate * t[rows] > np.where(has_risen, 1e-6, 10 * tol) * scale)
            counts &= abs(values) > 1e-8 * max(abs(values).max(), scale)  # The rest is rounding.
            limit = 0.3 * np.sqrt(tol) * np.maximum(abs(values), 0.5 * around[name])
            ratios[name] = np.where(counts, abs(series[name][rows] - values) / limit, 0)
        elif name != "u":
            largest = max(abs(values).max(), scale)
            ratios[name] = abs(series[name][rows] - values) / (10 * tol * largest)
    return {name: (ratio.max(), t[rows][ratio.argmax()]) for name, ratio in ratios.items()}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(rods())
def test_every_column_meets_the_tolerance(rod):
    assert not {name: at for name, at in worst_errors(rod).items() if not at[0] < 1}


PULSE = [(0.0, 1.0), (1.0, 1.0), (1.0, 0.0), (20.0, 0.0)]
HAT = [(0.0, 0.0), (1.0, 1.0), (2.0, 0.0), (10.0, 0.0)]
LATE = [(0.0, 0.0), (0.1, 0.0), (0.1, 2.0), (2.0, 1.0)]
HARD = {
    "a slow release": Rod(
        20, (0.3,), t_end=100, diffusivity=0.1, initial=(1, 0), sides=(None, ("robin", 0.0, 0.5))
    ),
    "a corner": Rod(20, (0.7,), t_end=10, diffusivity=0.1, sides=(("dirichlet", HAT, 0), None)),
    "a wave": Rod(20, (1.3,), t_end=0.1, times=(0.01,), sides=(("dirichlet", 1.0, 0), None)),
    "a jump near order 1": Rod(20, (0.96,), t_end=2, sides=(None, ("dirichlet", PULSE, 0))),
    "a stated flux": Rod(t_end=10, times=(0.4, 1.3), sides=(("flux", HAT, 0), None)),
    "a ramp at a low order": Rod(
        12, (0.3,), t_end=10, diffusivity=0.1, initial=(0, 4), sides=(("flux", HAT, 0), None)
    ),
    "a faint flux after a jump elsewhere": Rod(
        6,
        (0.96, [(1.0, 0.6), (0.3, 0.4)]),
        t_end=10,
        diffusivity=0.01,
        initial=(1, 0),
        sides=(("dirichlet", PULSE, 0), ("dirichlet", 1.0, 0)),
    ),
    "tanks that settle while the sweeps are slow": Rod(
        12,
        (1.0, Tempered(0.3, 0.1)),
        t_end=1000,
        capacity=0.3,
        sides=(("film", [(0.0, 1.0), (10.0, 1.0), (10.0, 0.0), (2000.0, 0.0)], 0.5),) * 2,
    ),
    "a stated flux that stops under a bounded symbol": Rod(
        6, (CAPUTO_FABRIZIO,), t_end=10, sides=(None, ("flux", PULSE, 0))
    ),
    "a start under a bounded symbol": Rod(
        12, (CAPUTO_FABRIZIO,), t_end=1000, velocity=4, decay=2, sides=(("inlet", 1.0, 0), None)
    ),
    "a jump under a bounded symbol": Rod(
        12, (CAPUTO_FABRIZIO,), diffusivity=0.1, sides=(None, ("robin", LATE, 0.5))
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", HARD)
def test_the_hardest_rates(name):
    assert not {column: at for column, at in worst_errors(HARD[name]).items() if not at[0] < 1}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(rods().filter(lambda rod: rod.viscosity is None))
def test_every_column_meets_the_tolerance_on_a_basis(rod):
    with mock.patch.object(basis, "LEAST_UNKNOWNS", 0):
        errors = worst_errors(replace(rod, cells=2 * rod.cells))
    assert not {name: at for name, at in errors.items() if not at[0] < 1}


@pytest.mark.parametrize(("scheme", "steps"), [("auto", 100), ("alikhanov", 400), ("l1", 800)])
def test_a_dirichlet_pulse_from_the_start_has_its_tail_on_fixed_steps(scheme, steps):
    rod = Rod(t_end=10, sides=(("dirichlet", PULSE, 0), ("dirichlet", 0.0, 0)))
    grading = {} if scheme == "auto" else {"grading": 1}
    series = solve(rod.problem(), scheme=scheme, steps=steps, **grading).series
    assert series["u_middle"][-1] == pytest.approx(rod.truth(10)["u_middle"], rel=0.02)
