"""How the paper's family meets a tolerance: it repeats a graded grid with twice the steps, until
two runs agree.
"""

import math
from collections.abc import Callable, Generator, Iterator
from itertools import pairwise

import numpy as np

from ..errors import SolveError
from ..integrators.contract import TINY, Output
from ..step import Step, Timeline
from ..system.contract import System

_MOST_STEPS = 2**17
_SAMPLES = 64  # Times at which two runs are compared.

type Run = Callable[[list[Step]], Iterator[tuple[Step, Output] | None]]


def doubled(
    system: System, run: Run, timeline: Timeline, last: Step, grading: float, tol: float
) -> Generator[None, None, tuple[list[Step], float]]:
    """The steps that follow the `last`, and their error. It yields after each attempt."""
    count = max(32 // len(timeline.stops), 2)
    if not (steps := _graded(timeline, last, count, grading)):
        return steps, 0.0
    # Anywhere within a step, since the lines between its ends are reported too.
    chosen = [step for step in steps[:: math.ceil(len(steps) / _SAMPLES)] if step.shown]
    times = [step.end - (k * 0.618 % 1) * step.size for k, step in enumerate(chosen)]
    times = sorted(t for t in {*times, timeline.t_end} if t > last.end)
    coarse, error, failures = None, math.inf, 0
    while True:
        found, pending = [], times[::-1]
        try:
            for report in run(steps):
                while report and pending and pending[-1] <= report[0].end:
                    found.append(
                        report[1].at(report[0].offset_of(np.array([pending.pop()]))).fields
                    )
                yield None
        except SolveError:  # The steps may be too long. If not, the reported run will say why.
            failures += 1
        else:
            fine = np.hstack(found)
            if coarse is not None:
                norms = system.norms(np.hstack([system.initial, fine]))[..., 0]
                # A species that starts from zero counts as a thousandth of what it reaches.
                sizes = np.maximum.accumulate(norms, 1)[:, 1:] + TINY
                sizes = np.maximum(sizes, 1e-3 * sizes[:, -1:] * (norms[:, :1] == 0))
                error = float((system.norms(fine - coarse)[..., 0] / sizes).max())
            coarse = fine
        if error <= 2 * tol or failures > 3 or (error < math.inf and 2 * len(steps) > _MOST_STEPS):
            return steps, error if failures <= 3 else 0.0
        steps = _graded(timeline, last, count := 2 * count, grading)


def _graded(timeline: Timeline, last: Step, count: int, grading: float) -> list[Step]:
    """So many between any two stops, evenly in a root of the time since the latest event."""
    steps, start, grading = [last], 0.0, min(grading, 200 / math.log10(count))
    for a, b in pairwise([0.0, *timeline.stops]):
        start = a if a in timeline.events else start
        roots = np.linspace(((a - start) / (b - start)) ** (1 / grading), 1, count + 1)[1:]
        for age in ((b - start) * roots**grading).tolist() if b > last.end else []:
            before = steps[-1] if steps[-1].start >= start else Step.start_at(start)
            if age > before.age * (1 + 1e-9) or age == b - start:
                end = b if age == b - start else start + age
                step = Step(age - before.age, end, before.since_start + 1, age, before.start)
                is_event = end == b and b in timeline.events
                steps.append(step._replace(shown=end > before.end, meets_event=is_event))
    return steps[1:]
