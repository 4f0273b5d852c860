"""Random plates that drain through two sides: the chosen mesh must agree with the transform."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from observe.test_generated_meshes import NODES, WEIGHTS

from fcn_dolfinx import Dirichlet, Problem, Rectangle, Robin, solve

K = np.pi * (np.arange(300) + 0.5)  # The modes cos(kx), which vanish at x = 1.
_NEAR_THE_END = 1 - np.linspace(1, 0, 60) ** 3


@dataclass(frozen=True)
class Plate:
    """On (0, 1) × (0, height), from u = 1. xmax is held at 0, and ymax has a transfer."""

    cells: int | None
    alpha: float
    height: float
    diffusivity: float
    decay: float
    transfer: float
    probe: tuple[float, float]

    def problem(self):
        return Problem(
            mesh=Rectangle((0, 0), (1, self.height), self.cells),
            alpha=self.alpha,
            t_end=1,
            diffusivity=self.diffusivity,
            reaction=lambda u: -self.decay * u,
            initial=1,
            boundary={"xmax": Dirichlet(0), "ymax": Robin(self.transfer, 0)},
            probes={"p": (self.probe[0], self.probe[1] * self.height)},
        )

    def truth(self, t, x, y):
        """Some columns, and as "u" the values on the grid of these x and y."""
        s, D, H, h = NODES[:, None] / t, self.diffusivity, self.height, self.transfer
        phi = s**self.alpha
        mu = np.sqrt((phi + self.decay) / D + K**2)
        level, tanh = 2 * np.sin(K) / K * phi / s / (D * mu**2), 2 / (1 + np.exp(-2 * mu * H)) - 1
        drop, mean = h / (h + D * mu * tanh), np.sin(K) / K

        def modes(y):
            cosh = (np.exp(mu * (y - H)) + np.exp(-mu * (y + H))) * (1 + tanh) / 2
            return (WEIGHTS @ (level * (1 - drop * cosh))).real / t

        amount = (level * (H - drop * tanh / mu)) @ mean[:, None]
        top = -h * (level * (1 - drop)) @ mean[:, None]
        right = phi * (amount - H / s) + self.decay * amount - top  # By the balance.
        found = {"u_amount": amount, "u_flux_ymax": top, "u_entered_xmax": right / phi}
        found = {n: (WEIGHTS @ one).real.item() / t for n, one in found.items()}
        found["u_p"] = modes(self.probe[1] * H) @ np.cos(K * self.probe[0])
        return found | {"u": np.array([np.cos(np.outer(x, K)) @ modes(one) for one in y])}


def one_of(*values):
    return st.sampled_from(values)


PLATES = st.builds(
    Plate,
    cells=one_of(None, 5, 16, 41),
    alpha=one_of(0.75, 0.4, 1.0),
    height=one_of(0.3, 1.0, 2.0),
    diffusivity=one_of(0.01, 1.0, 0.1),
    decay=one_of(0.0, 2.0),
    transfer=one_of(0.1, 30.0),
    probe=one_of((0.93, 0.97), (0.2, 0.5)),
)


@pytest.mark.filterwarnings("error::fcn_dolfinx.AccuracyWarning")
@settings(max_examples=settings().max_examples // 3)
@given(PLATES)
def test_the_default_is_right_to_one_percent(plate):
    result = solve(plate.problem())
    t = result.series["t"]
    assert t[1] <= 0.01 and result.series["u_min"].min() > -0.01
    rows = np.unique(np.linspace(1, len(t) - 1, 12).astype(int))
    truths = [plate.truth(t[row], (), ()) for row in rows]
    for name in truths[0].keys() - {"u"}:
        size = abs(result.series[name]).max()
        truth = [one[name] for one in truths]
        assert result.series[name][rows] == pytest.approx(truth, abs=0.01 * size), name

    x, y = _NEAR_THE_END, plate.height * _NEAR_THE_END
    truth = plate.truth(1, x, y)["u"]
    found = result.sample(np.reshape(np.meshgrid(x, y), (2, -1)).T).reshape(truth.shape)
    error, norm = (np.trapezoid(np.trapezoid(u**2, x), y) ** 0.5 for u in (found - truth, truth))
    assert error < 0.01 * norm
