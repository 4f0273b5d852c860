"""The break points of data in time: its jumps, and the landmarks of its narrow features.

The data is sampled on one grid, which is logarithmic near the start and even later. Its fourth
differences at strides of 1, 2, 4, … samples show how short a step must be to follow it. Where that
length falls suddenly, a long step could pass over a pulse unawares, so there lies a landmark. Where
even neighbouring samples are rough, bisection looks for a jump, and pins it to the last bit.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl.classes import Conditional, Division, Exp, Expr, ListTensor, Product, Sum
from ufl.corealg.traversal import traverse_unique_terminals

from ..errors import ProblemError, warn
from ..mesh.domain import Domain
from .algebra import TIME, Algebra, OfTime, is_scalar
from .fields import NumpyField
from .integrals import comparisons

_INTERVALS = 2**17
_SPARSE = 128  # The stride of the samples, where each takes a call of the user's function.
_LEAST_OF_RANGE = 1e-4  # A smaller feature is within the default tolerance.
_LEAST_OF_SIZE = 1e-6  # A smaller feature may be the rounding of single precision.
_SUDDEN = 8  # The ratio by which a change, or a length of step, stands out from those beside it.
_PATIENCE = 1000  # Samples without a find, after which the rest is taken for noise.
_FLANK = 1e-12  # A jump is level for this part of its time on either side; noise and poles are not.
_NODES = 200  # NumPy takes little longer for these than for one.


class BreakPoints:
    """Those that the searches have found up to `t_end`."""

    def __init__(self, t_end: float):
        self._t_end, self.may_hide_pulses = t_end, False
        self.jumps: set[float] = set()
        self.landmarks: set[float] = set()

    def search_formulas(self, pending: list[Expr], t: Expr, algebra: Algebra) -> None:
        """Their largest parts in t alone are sampled. That shows every pulse, as long as these
        parts enter only as terms and factors.
        """

        def is_in_t_alone(node: Expr) -> bool:
            return set(filter(algebra.depends, traverse_unique_terminals(node))) == {t}

        def holds_t(node: Expr) -> bool:
            return bool(algebra.depends(node) & TIME) and t in traverse_unique_terminals(node)

        # A formula jumps only where the gap between the sides of a comparison changes sign.
        for test in filter(is_in_t_alone, comparisons(filter(holds_t, pending))):
            gap = algebra.of_time([[test.ufl_operands[0] - test.ufl_operands[1]]])
            self.jumps |= _sign_changes(gap, self._t_end * _grid())
        seen = set()
        while pending:
            if (node := pending.pop()) in seen or not holds_t(node):
                continue
            seen.add(node)
            if is_scalar(node) and is_in_t_alone(node):
                times = self._t_end * _grid()
                values = _sampled(algebra.of_time([[node]]), times)
                strides = _strides(values, _least(times, values))
                self.landmarks |= _landmarks(times, values, strides, self.jumps)
                continue
            parts = node.ufl_operands
            if isinstance(node, Division) and is_in_t_alone(parts[1]):
                parts = parts[0], 1 / parts[1]
            elif isinstance(node, Division):
                self.may_hide_pulses |= holds_t(parts[1])
            elif not isinstance(node, Sum | Product | Conditional | ListTensor):
                self.may_hide_pulses |= not is_in_t_alone(node)
            if isinstance(node, Exp):  # exp(a(t) + b(x)) has the factor exp(a(t)).
                terms = (math.prod(f, start=ufl.as_ufl(c)) for c, f in algebra.monomials(parts[0]))
                parts += (ufl.as_ufl(ufl.exp(sum(filter(is_in_t_alone, terms)))),)
            pending += parts

    def search_field(self, field: NumpyField, x: np.ndarray, domain: Domain) -> None:
        """It is sampled at some of the ranks' points `x`, the same ones on any partition."""
        self.may_hide_pulses, t_end = True, self._t_end
        x = _some(np.hstack(domain.comm.allgather(_some(x, domain))), domain)
        if not x.size:
            return
        middle = np.average(x, axis=1, weights=1 + _lots(x, domain))[:, None]

        def at(x: np.ndarray, t: float) -> np.ndarray:
            try:
                return field.values(x, t).ravel()
            except ProblemError:  # The run reports it, if it gets that far.
                return np.full(x.shape[1] * math.prod(field.shape), np.nan)

        def is_jump(t: float, least: float) -> bool:
            """A moving front is none: it passes slightly shifted points at other times."""
            shifted, places = x + 1e-6 * (middle - x), (-3, -2, -1, 1, 2, 3)
            around = [at(shifted, min(t * (1 + k * _FLANK), t_end)) for k in places]
            changes = _size(np.diff(around, axis=0))
            return bool(changes[2] > max(least, _SUDDEN * (changes.sum() - changes[2])))

        def record(times: np.ndarray) -> np.ndarray:
            return np.array([at(x, t) for t in times])

        dense = _at_once(field, record, t_end * _grid())
        for stride in (_SPARSE, _SPARSE // 8) if dense is None else (1,):
            times = t_end * _grid()[::stride]
            values = record(times) if dense is None else dense
            strides = _strides(values, least := _least(times, values))
            jumps = _jumps(lambda t: at(x, t), is_jump, times, values, least, strides == 1)
            if _SUDDEN * len(jumps) < len(times):
                break
        else:
            warn(f"{field.label} jumps too often to find every time. List them in `events`.")
        self.jumps |= jumps
        self.landmarks |= _landmarks(times, values, strides, jumps)


@cache
def _grid() -> np.ndarray:
    """From 1e-12 to 1, at most 1e-5 apart, and near the start a thousandth of the time."""
    times = np.logaddexp(0, np.linspace(-23, 100, _INTERVALS + 1))
    return times / times[-1]


def _sampled(function: OfTime, times: np.ndarray) -> np.ndarray:
    """A row for each time. In parts, so that a long formula's arrays stay small."""
    return np.concatenate([function(part) for part in np.array_split(times, 16)])


def _at_once(field: NumpyField, record: OfTime, times: np.ndarray) -> np.ndarray | None:
    """A Field of t alone is promised one time in each call, but most can take an array."""
    if field.asks != ["t"]:
        return None
    try:
        values = _sampled(lambda t: np.reshape(field._function(t=t.copy()), (len(t), 1)), times)
    except Exception:
        return None
    some = slice(None, None, _INTERVALS // 64)
    agree = np.allclose(values[some], record(times[some]), rtol=1e-12, atol=0, equal_nan=True)
    return values.astype(float) if agree else None


def _size(values: np.ndarray) -> np.ndarray:
    """The sum of the magnitudes along the last axis. One NaN does not hide the other values."""
    return abs(values[..., 0]) if values.shape[-1] == 1 else np.nansum(abs(values), axis=-1)


def _least(times: np.ndarray, values: np.ndarray) -> float:
    """The least change that counts. It goes by means over the run, so that neither a tall pulse nor
    a singular start hides the rest.
    """
    weights, later = np.diff(times), np.where(np.isfinite(values), values, 0)[1:]
    mean = weights @ later / times[-1]
    spread = weights @ _size(later - mean) / times[-1]
    return max(_LEAST_OF_RANGE * spread, _LEAST_OF_SIZE * float(_size(mean)))


def _strides(values: np.ndarray, least: float) -> np.ndarray:
    """For each interval, the shortest stride at which the samples around it are unlike a cubic."""
    stride = (len(values) - 1) // 4
    strides = np.full(4, stride, np.int32)
    while stride := stride // 2:
        misfits = _size(np.diff(values[::stride], 4, axis=0))
        rough = np.flatnonzero(misfits > least)
        rough = rough[misfits[rough] > _LEAST_OF_SIZE * _size(values[stride * (rough + 2)])]
        strides = strides.repeat(2)
        strides[rough[:, None] + np.arange(4)] = stride  # A difference spans four intervals.
    return strides


def _landmarks(
    times: np.ndarray, values: np.ndarray, strides: np.ndarray, jumps: set[float]
) -> set[float]:
    """The flanks and the peak of each stretch that needs far shorter steps than the data before."""
    edges = np.flatnonzero(np.r_[True, strides[1:] != strides[:-1], True])
    levels = strides[edges[:-1]]
    is_finest = (np.diff(levels, prepend=0) < 0) & (np.diff(levels, append=len(times)) > 0)
    lengths = levels * (times[edges[1:]] - times[edges[1:] - 1])
    stretches: list[list[Any]] = []
    longest = shortest = 0.0  # The steps since the last stretch began, and those in it.
    for (a, b), length, finest in zip(itertools.pairwise(edges), lengths, is_finest, strict=True):
        longest = max(longest, length)
        if finest and _SUDDEN * length <= longest:
            stretches.append([a, b])
            longest = shortest = length
        elif finest and longest < _SUDDEN * shortest:
            stretches[-1][1] = b
    found = set()
    for a, b in stretches:
        chord = np.linspace(values[a], values[b], b - a + 1)
        found |= {a, a + _size(values[a : b + 1] - chord).argmax(), b}
    beside_jumps = times.searchsorted(list(jumps))[:, None] + np.arange(-5, 5)
    return {float(times[k]) for k in found - {*beside_jumps.flat, len(times) - 1}}


def _sign_changes(gap: OfTime, times: np.ndarray) -> set[float]:
    """Two between the same samples are found if the gap dips there."""
    times = np.r_[1e-30 * times[-1], times]  # An earlier one is the start itself, as in t > 0.
    values = _sampled(gap, times)[:, 0]
    sizes, signs = abs(values), values > 0
    spans = [(times[k], times[k + 1]) for k in np.flatnonzero(signs[1:] != signs[:-1])]
    before, here, after = sizes[:-2], sizes[1:-1], sizes[2:]
    for k in np.flatnonzero((here < before) & (here <= after)):
        if signs[k] == signs[k + 1] == signs[k + 2] and 3 * here[k] < before[k] + after[k]:
            t = _deepest(gap, times[k], times[k + 2], signs[k])
            spans += [(times[k], t), (t, times[k + 2])] if (gap([t]) > 0) != signs[k] else []
    if _SUDDEN * len(spans) > len(times):
        warn("A comparison in t switches too often to find every time. List them in `events`.")
    return {_root(gap, *span) for span in spans} | ({float(times[-1])} if sizes[-1] == 0 else set())


def _deepest(gap: OfTime, a: float, b: float, is_positive: bool) -> float:
    """The time between a and b at which the gap goes farthest towards its other sign."""
    for _ in range(6):  # Each round is 64 times finer.
        times = np.linspace(a, b, 129)
        k = int(np.argmin(gap(times) if is_positive else -gap(times)))
        a, b = times[max(k - 1, 0)], times[min(k + 1, 128)]
    return times[k]


def _root(gap: OfTime, a: float, b: float) -> float:
    """SciPy's root finders stop a few floats off."""
    while np.nextafter(a, b) < b:
        times = np.linspace(a, b, 129)
        signs = gap(times)[:, 0] > 0
        k = np.argmax(signs != signs[0])
        a, b = times[k - 1], times[k]
    # If they are as near to the root, the shorter number is likely the one that the user wrote.
    return min(float(a), float(b), key=lambda t: (abs(gap([t]).item()), len(repr(t))))


def _jumps(
    value: Callable[[float], np.ndarray],
    is_jump: Callable[[float, float], bool],
    times: np.ndarray,
    values: np.ndarray,
    least: float,
    is_rough: np.ndarray,
) -> set[float]:
    """Bisect each interval whose change exceeds its neighbours' trend, the largest excess first.

    That of a jump keeps its size down to two neighbouring floats, and any other shrinks.
    """
    rough, lengths = np.flatnonzero(is_rough), np.diff(times)[:, None]
    slopes = np.diff(values, axis=0) / lengths
    around = np.pad(slopes, ((2, 2), (0, 0)), "reflect")[rough[:, None] + np.arange(5)]
    trends = np.sort(around, axis=1)[:, 2]
    excesses = _size((slopes[rough] - trends) * lengths[rough])
    order = [k for k in np.argsort(excesses) if excesses[k] > least]
    pending = [(*times[rough[k] : rough[k] + 2].tolist(), trends[k]) for k in order]
    found, idle = set(), 0
    while pending and idle < _PATIENCE:
        first, last, trend = pending.pop()
        a, b, before, after = first, last, value(first), value(last)
        excess = _size(after - before - trend * (b - a))
        shrunk, idle = max(excess / _SUDDEN, least), idle + 2
        while excess > shrunk and a < (middle := (a + b) / 2) < b:
            between, idle = value(middle), idle + 1
            halves = np.array([[middle - a], [b - middle]])
            changes = np.array([between - before, after - between])
            early, late = both = _size(changes - trend * halves)
            excess = both.max()
            if _SUDDEN * both.min() < excess:  # The smooth half shows the trend more closely.
                trend = (changes / halves)[both.argmin()]
            if early > late:
                b, after = middle, between
            else:
                a, before = middle, between
        if excess > shrunk and is_jump(t := min(a, b, key=lambda t: len(repr(t))), least):
            found.add(t)
            rests = (first, t * (1 - _FLANK)), (t * (1 + _FLANK), last)
            pending += [(*rest, np.zeros_like(trend)) for rest in rests if rest[0] < rest[1]]
            idle = 0
    return found


def _some(x: np.ndarray, domain: Domain) -> np.ndarray:
    """The points with the lowest lots, each once though several ranks hold it."""
    return x[:, np.unique(_lots(x, domain).round(9), return_index=True)[1][:_NODES]]


def _lots(x: np.ndarray, domain: Domain) -> np.ndarray:
    """A number in [0, 1) for each point, scattered evenly by large irrational factors."""
    scaled = (x.T - domain.lower) / (domain.upper - domain.lower).max()
    return (scaled @ (1e3 * np.sqrt([2, 3, 5]))[: len(x)] + 0.5) % 1
