"""Random layered rods: every row and state must agree with the continuous problem's transform.

For hundreds of them:  pytest tests/observe/test_generated_meshes.py --hypothesis-profile thorough
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import ufl
from hypothesis import example, given
from hypothesis import strategies as st

from fcn_dolfinx import Dirichlet, Flux, Interval, Problem, Table, march, solve

TOL = 3e-3
_U = 0.04 * np.arange(115)  # A hyperbola for the inverse transform.
NODES = 4 * (1 + np.sin(1j * _U - 0.25))
WEIGHTS = 0.04 / np.pi * 4 * np.cos(1j * _U - 0.25) * np.exp(NODES) * np.where(_U, 1, 0.5)
_ENDS = np.geomspace(1e-7, 0.5, 150)


@dataclass(frozen=True)
class Layers:
    """On (0, 1), with an edge between two materials. xmin is fed with 1 until `stop`."""

    cells: int | None
    alpha: float
    t_end: float
    edge: float
    diffusivities: tuple[float, float]
    starts: tuple[float, float]
    velocity: float
    decay: float
    feed: type
    stop: float
    is_drained: bool
    by_regions: bool
    probe: float
    times: tuple[float, ...]

    def problem(self):
        def layered(left, right):
            if self.by_regions:
                return {"left": left, "right": right}
            return lambda x: ufl.conditional(x[0] < self.edge, left, right)

        regions = {"left": lambda x: x[0] < self.edge, "right": lambda x: x[0] > self.edge}
        pulse = Table([0, self.stop, self.stop, 9 * self.t_end], [1, 1, 0, 0])
        boundary = {"xmin": self.feed(pulse if self.stop < self.t_end else 1)}
        return Problem(
            mesh=Interval(0, 1, self.cells),
            mesh_tol=TOL,
            alpha=self.alpha,
            t_end=self.t_end,
            times=self.times,
            regions=regions if self.by_regions else {},
            diffusivity=layered(*self.diffusivities),
            initial=layered(*self.starts),
            velocity=self.velocity,
            reaction=lambda u: -self.decay * u,
            boundary=boundary | ({"xmax": Dirichlet(0)} if self.is_drained else {}),
            probes={"p": self.probe},
        )

    def truth(self, t, x=()):
        """The columns, and the values at `x` as "u"."""
        parts = [(t, 1, self.starts), *[(t - self.stop, -1, (0, 0))] * int(t > self.stop)]
        found = [(age, self._transform(NODES / age, *data, x)) for age, *data in parts]
        return {n: sum((WEIGHTS @ one[n]).real / age for age, one in found) for n in found[0][1]}

    def _transform(self, s, feed, starts, x):
        """In each layer u is a constant plus two exponentials, which decay from its two ends."""
        phi, b, D = s**self.alpha, self.velocity, np.repeat(self.diffusivities, 2)
        sink, origins = (phi + self.decay)[:, None], np.array([0, self.edge, self.edge, 1])
        rates = (b + [-1, 1, -1, 1] * np.sqrt(b**2 + 4 * D * sink)) / (2 * D)
        levels = np.outer(phi / s, starts) / sink

        def modes(at, layer):
            inside = np.arange(4) // 2 == layer
            return np.exp(rates * (at - origins) * inside) * inside

        left, right = modes(0, 0), modes(1, 1)
        jump = modes(self.edge, 0) - modes(self.edge, 1)
        is_held = self.feed is Dirichlet
        rows = [left if is_held else -D * rates * left, jump, D * rates * jump]
        rows.append(right if self.is_drained else rates * right)
        loads = [feed / s - is_held * levels[:, 0], np.diff(levels)[:, 0], 0 * s]
        loads.append(-levels[:, 1] * self.is_drained)
        c = np.linalg.solve(np.stack(rows, axis=1), np.stack(loads, axis=1)[..., None])[..., 0]

        def u(at):
            layer = int(at > self.edge)
            return levels[:, layer] + (c * modes(at, layer)).sum(axis=1)

        integral = (c * (jump - left + right) / rates).sum(axis=1)
        found = {"u_integral": integral + levels @ [self.edge, 1 - self.edge], "u_p": u(self.probe)}
        found |= {"u_amount": found["u_integral"], "u": np.transpose([u(at) for at in [0, *x]])}
        for side, at, mode, inward in [("xmin", 0, left, 1), ("xmax", 1, right, -1)]:
            if side == "xmin" or self.is_drained:
                flux = inward * (b * u(at) - (c * D * rates * mode).sum(axis=1))
                found[f"u_flux_{side}"], found[f"u_entered_{side}"] = flux, flux / phi
                found[f"u_rate_{side}"] = flux / phi * s
        return found


@st.composite
def rods(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    t_end, diffusivities = one_of(1.0, 0.01, 30.0), (one_of(1.0, 1e-2, 1e-4), one_of(0.003, 1.0))
    return Layers(
        cells=one_of(None, 4, 10, 50),
        alpha=one_of(0.75, 0.4, 1.0),
        t_end=t_end,
        edge=one_of(0.37, 0.0213, 0.965),
        diffusivities=diffusivities,
        starts=one_of((0.0, 0.0), (2.0, 0.0), (0.5, 0.5)),
        velocity=one_of(0.0, 0.0, 10.0) * min(diffusivities),
        decay=one_of(0.0, 3.0),
        feed=one_of(Dirichlet, Dirichlet, Flux),
        stop=one_of(2.0, 0.3, 0.004) * t_end,
        is_drained=one_of(True, False),
        by_regions=one_of(True, False),
        probe=one_of(0.01, 0.3, 0.97),
        times=one_of((), (1e-4 * t_end, 0.5 * t_end)),
    )


# On the first meshes, the flux into its thin layer is small and all error, as if it were zero.
FAINT_FLUX = Layers(
    cells=10,
    alpha=1.0,
    t_end=0.01,
    edge=0.965,
    diffusivities=(1e-4, 0.003),
    starts=(0.5, 0.5),
    velocity=0.0,
    decay=0.0,
    feed=Dirichlet,
    stop=0.003,
    is_drained=False,
    by_regions=False,
    probe=0.97,
    times=(1e-6, 0.005),
)
# In its first rows, the run and the reference are wrong alike.
PROBE_BEHIND_AN_EDGE = Layers(
    cells=50,
    alpha=1.0,
    t_end=30.0,
    edge=0.965,
    diffusivities=(1.0, 0.003),
    starts=(2.0, 0.0),
    velocity=0.0,
    decay=3.0,
    feed=Flux,
    stop=9.0,
    is_drained=False,
    by_regions=True,
    probe=0.97,
    times=(),
)
RATE_AFTER_THE_FIRST_STEP = replace(
    PROBE_BEHIND_AN_EDGE, alpha=0.4, t_end=1.0, starts=(0.5, 0.5), decay=0.0, stop=2.0, probe=0.01
)


@pytest.mark.filterwarnings("error::fcn_dolfinx.AccuracyWarning")
@given(rods())
@example(FAINT_FLUX)
@example(RATE_AFTER_THE_FIRST_STEP)
@example(PROBE_BEHIND_AN_EDGE)
def test_every_row_and_state_keeps_the_promise(rod):
    series = solve(rod.problem()).series
    t = series["t"][1:]
    truths = [rod.truth(at) for at in t]
    is_due = (t >= min([rod.t_end / 100, *rod.times])) & ~(
        (t > rod.stop) & (t < rod.stop + rod.t_end / 100)
    )
    errors, peak = {}, series["u_max"].max()
    for name in truths[0].keys() - {"u"}:
        truth = np.array([one[name] for one in truths])
        is_singular = "flux" in name or "rate" in name
        natural = max(abs(series[n][1:][is_due]).max() for n in series if n[:5] == name[:5])
        size = max(abs(truth[is_due | (not is_singular)]).max(), 1e-4 * max(natural, peak))
        # A rate's infinite start also has the error of the steps, which is relative.
        slack = 3e-3 * abs(truth) * is_singular
        errors[name] = (abs(series[name][1:] - truth) - slack).max() / size
    errors["below zero"] = -series["u_min"].min() / peak

    pieces = [(0, rod.edge), (rod.edge, 1)]
    x = np.hstack([a + (b - a) * np.r_[_ENDS, 1 - _ENDS[-2::-1]] for a, b in pieces])
    chosen = t[np.linspace(0, len(t) - 1, 6).astype(int)]
    states = {state.t: state.sample(x) for state in march(rod.problem()) if state.t in chosen}
    fields = {at: rod.truth(at, x)["u"][1:] for at in chosen}
    norms = {at: np.trapezoid(field**2, x) ** 0.5 for at, field in fields.items()}
    for at, field in fields.items():
        size = max(norms[at], 0.01 * max(n for s, n in norms.items() if s >= at), 1e-6 * peak)
        errors[at] = np.trapezoid((states[at] - field) ** 2, x) ** 0.5 / size
    assert not {name: error for name, error in errors.items() if not error < 3 * TOL}
    assert {*rod.times} <= {*t} and series["u_max"][0] == max(rod.starts)
    assert series["u_min"][0] == min(rod.starts)
    assert series["u_integral"][0] == pytest.approx(np.dot(rod.starts, np.diff(pieces)[:, 0]))
