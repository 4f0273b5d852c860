"""What a run says while it goes on. Only rank 0 talks."""

import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from time import monotonic

from .simulation import Simulation


def speaker(talks: bool) -> Callable[[str], None]:
    return Progress(talks).say


class Progress:
    """A bar on a terminal; elsewhere plain lines, ever more rarely."""

    def __init__(self, talks: bool):
        self._talks, self._terminal, self._is_drawn = talks, sys.stderr.isatty(), False
        self._next = self._first = monotonic()
        self._simulation: Simulation | None = None

    def say(self, text: str) -> None:
        self.close()
        if self._talks:
            with suppress(OSError):  # A closed pipe must not end a run.
                print(text, flush=True)

    def show(self, simulation: Simulation) -> None:
        """Call it after each attempt at a step: the calls count what is done."""
        if simulation is not self._simulation:
            self._simulation, self._started, self._done = simulation, monotonic(), 0
        self._done += 1
        if not self._talks or (now := monotonic()) < self._next:
            return
        status = f"t = {simulation.now.t:<10.4g} step {simulation.step_count}"
        if (passes := simulation.loop.progress).ahead or passes.passes > 1:
            status += ", checking ahead" if passes.ahead else f", pass {passes.passes}"
        remaining = simulation.loop.steps.remaining()  # Infinite before the first adaptive step.
        share = self._done / (self._done + remaining)
        seconds = (now - self._started) * remaining / self._done
        left = timedelta(seconds=round(seconds)) if seconds < 1e9 else "?"
        if self._terminal:
            self._draw(f"{share:4.0%} |{'#' * int(20 * share):.<20}| {status}  {left} left")
        else:
            self.say(f"{share:4.0%}  {status}  {left} left")
        self._next = now + (0.1 if self._terminal else min(max(2, (now - self._first) / 4), 300))

    def close(self) -> None:
        if self._is_drawn:
            self._draw("")

    def _draw(self, text: str) -> None:
        self._is_drawn, text = bool(text), text[: shutil.get_terminal_size().columns - 1]
        with suppress(OSError):
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
