"""What a run says while it goes on. Only rank 0 talks."""

import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from .simulation import Simulation


def speaker(talks: bool) -> Callable[[str], None]:
    return Progress(talks).say


class Progress:
    """A bar on a terminal; elsewhere plain lines, ever more rarely."""

    def __init__(self, talks: bool):
        self._talks, self._terminal, self._is_drawn = talks, sys.stderr.isatty(), False
        self._first = monotonic()
        self._next = self._first + 0.5  # A shorter run need not wait for tqdm to load.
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
        from tqdm import tqdm  # Only its text: a bar of its own would start a thread.

        status = f"t = {simulation.now.t:<10.4g} step {simulation.step_count}"
        if (passes := simulation.loop.progress).ahead or passes.passes > 1:
            status += ", checking ahead" if passes.ahead else f", pass {passes.passes}"
        counts = self._done, self._done + simulation.loop.steps.remaining(), now - self._started
        width = shutil.get_terminal_size().columns - 1 if self._terminal else None
        layout = "{percentage:3.0f}% " + "|{bar}|" * self._terminal + " {desc}  {remaining} left"
        text = tqdm.format_meter(*counts, width, status, ascii=".#", bar_format=layout)
        (self._draw if self._terminal else self.say)(text)
        self._next = now + (0.1 if self._terminal else min(max(2, (now - self._first) / 4), 300))

    def close(self) -> None:
        if self._is_drawn:
            self._draw("")

    def _draw(self, text: str) -> None:
        self._is_drawn = bool(text)
        with suppress(OSError):
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
