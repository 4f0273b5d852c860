"""The weights of a memory that is known only by its symbol, by least squares."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..errors import ProblemError
from .modes import Modes

type Symbol = Callable[[np.ndarray], np.ndarray]

# These fit a single rate between two of the modes, and an exponential tail, to about 1e-12.
_SPACINGS, _SLOW_MODES = (0.18, 0.17), 13
_POINTS_PER_MODE = 2
_RIGHT_OF_SLOW = 1.5  # Times the slow modes' reach. The line on which they stand for all below.
_BELOW_FAST = 27.0  # The steps' own frequencies are so far below the fast modes.
_RANK = 1e-14
_MOST_MISFIT = 1e-6
_CHECKED = (1e-12, 1e-8, 1e-4, 1)  # Parts of the run, around each of which a symbol is tried.


def modes_for(stages: int) -> Modes:
    """A solution and its shadow get different ones, so that the fit's error shows between them."""
    return replace(Modes.with_fast(_SPACINGS[(stages + 1) % 2]), slow=_SLOW_MODES)


def fitted_weights(symbol: Symbol, instant: float, modes: Modes) -> np.ndarray:
    """w such that symbol(s) ≈ instant · s + Σ w s/(s + rates), at these modes' frequencies."""
    slow, edge = modes.rates[modes.slow], modes.rates[-len(modes.fast)]
    s = slow * (
        _RIGHT_OF_SLOW + 1j * np.geomspace(0.1, edge / slow, _POINTS_PER_MODE * len(modes.rates))
    )
    values = _finite(symbol, s)
    # Relative errors count, but ever less where the fast modes' polynomial gives out.
    counts = 1 / abs(values) / (1 + (_BELOW_FAST * abs(s) / edge) ** len(modes.fast))
    rows = s[:, None] / (s[:, None] + modes.rates) * counts[:, None]
    wanted = (values - instant * s) * counts
    matrix, target = np.vstack([rows.real, rows.imag]), np.append(wanted.real, wanted.imag)
    scale = np.linalg.norm(matrix, axis=0)
    weights = np.linalg.lstsq(matrix / scale, target, rcond=_RANK)[0] / scale
    misfit = abs(matrix @ weights - target)
    if misfit.max() > _MOST_MISFIT:
        at = abs(s[misfit.argmax() % len(s)])
        raise _no_mixture(
            f"near |s| = {at:.2g} no sum of them comes closer than {misfit.max():.0e}"
        )
    return weights


def check_mixture(symbol: Symbol, span: float) -> None:
    """Refuse at once what a run would stumble over, or would turn into nonsense."""
    s = np.geomspace(0.1, 1e13, 141) / span * np.exp(1.5j)
    turn = np.angle(_finite(symbol, s)) / np.angle(s)  # Each relaxation has it between 0 and 1.
    if (wrong := (turn < -_MOST_MISFIT) | (turn > 1 + _MOST_MISFIT)).any():
        raise _no_mixture(
            f"near |s| = {abs(s[wrong][0]):.2g} it acts like the order {turn[wrong][0]:.3g}"
        )
    for part in _CHECKED:
        fitted_weights(symbol, 0.0, modes_for(1).covering(part * span / 100, part * span))


def _finite(symbol: Symbol, s: np.ndarray) -> np.ndarray:
    values = symbol(s)
    if (bad := ~np.isfinite(values) | (values == 0)).any():
        raise ProblemError(
            f"Memory's symbol gives NaN, infinity or 0 at s = {s[bad][0]:.3g}. Write it so that it"
            " cannot overflow: np.tanh, say, in place of np.sinh over np.cosh."
        )
    return values


def _no_mixture(cause: str) -> ProblemError:
    return ProblemError(
        f"Memory's symbol is no mixture of relaxations s/(s + rate): {cause}. Check its signs. An"
        " order above 1 is a term of its own, as in alpha=[(1.5, 1), (Memory(...), 1)]."
    )
