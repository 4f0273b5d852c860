"""Where a function of time changes sign, to the last bit.

Data is taken one float before and after an event. SciPy's root finders stop a few floats off.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ..errors import warn

_SAMPLES, _MOST_SAMPLES = 257, 200_000  # About a millisecond's work, and a second's.
_SAMPLES_PER_DIP = 8  # With fewer, the samples may not resolve the function.
_THIRDS = 60  # (2/3)⁶⁰ of two gaps between samples is under 1e-12 of the run.
_AT_THE_START = 1e-30  # A switch within this part of the run is the start itself, as in t > 0.
UNEVEN = 1.1
"""Samples are graded by this power, so that no period hides between them."""


def sign_changes(function: Callable[[float], float], t_end: float) -> set[float]:
    """Those in (0, t_end]. Two between the same samples are found if the function dips there."""
    count = _SAMPLES
    while True:
        times = (t_end * np.linspace(0, 1, count) ** UNEVEN).tolist()
        values = np.array([function(t) for t in times], dtype=float)
        sizes = np.pad(abs(values), 1, constant_values=np.inf)
        dips = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
        if len(dips) < count / _SAMPLES_PER_DIP:
            break
        if count > _MOST_SAMPLES:
            warn("A comparison in t switches too often to find every time. List them in `events`.")
            break
        count *= 4
    signs = dict(zip(times, values > 0, strict=True))
    for k in dips:
        t = _farthest(function, times[max(k - 1, 0)], times[min(k + 1, count - 1)], values[k] > 0)
        signs[t] = function(t) > 0
    pairs = itertools.pairwise(sorted(signs))
    found = {_bisected(function, a, b) for a, b in pairs if signs[a] != signs[b]}
    if values[-1] == 0:
        found.add(t_end)
    return {t for t in found if t > _AT_THE_START * t_end}


def _farthest(function: Callable[[float], float], a: float, b: float, positive: bool) -> float:
    """The time between a and b at which the function goes farthest towards its other sign."""
    for _ in range(_THIRDS):
        left, right = (2 * a + b) / 3, (a + 2 * b) / 3
        a, b = (a, right) if (function(left) < function(right)) == positive else (left, b)
    return (a + b) / 2


def _bisected(function: Callable[[float], float], a: float, b: float) -> float:
    before = function(a) > 0
    while a < (middle := (a + b) / 2) < b and b > 1e-250:  # Floats are too dense near 0.
        a, b = (middle, b) if (function(middle) > 0) == before else (a, middle)
    # If they are as near to the root, the shorter number is likely the one that the user wrote.
    return min(a, b, key=lambda t: (abs(function(t)), len(repr(t))))
