"""The progress bar and the closing summary. Only rank 0 shows them."""

import os
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from ..output.folder import REFINED_MESH
from .simulation import Simulation

_REDRAW_SECONDS = 0.1
_LINE_SECONDS = 2, 300  # The least and the most between plain lines.
_UNSEEN = 1e-6  # Of a balance's largest part: it closes to about that.


def say(text: str) -> None:
    with suppress(OSError):  # A closed pipe must not end a run.
        print(text, flush=True)


def speaker(talks: bool) -> Callable[[str], None]:
    return say if talks else lambda _: None


class ProgressBar:
    """A bar on a terminal; elsewhere plain lines, ever more rarely."""

    def __init__(self, shown: bool):
        self._shown, self._terminal = shown, shown and _on_terminal()
        self._started = monotonic()
        self._next = self._started + (_REDRAW_SECONDS if self._terminal else 0)
        self._updates, self._drawn = 0, False

    def is_due(self) -> bool:
        """Ask after each attempt at a step: the calls count what is done."""
        self._updates += 1
        return self._shown and monotonic() >= self._next

    def show(self, simulation: Simulation) -> None:
        from tqdm import tqdm  # Only its text: a bar of its own would start a thread.

        elapsed = monotonic() - self._started
        total = self._updates + simulation.loop.steps.remaining()
        width = shutil.get_terminal_size().columns - 1 if self._terminal else None
        layout = "{percentage:3.0f}% " + "|{bar}|" * self._terminal + " {desc}  {remaining} left"
        text = tqdm.format_meter(
            self._updates, total, elapsed, width, _status(simulation), ascii=".#", bar_format=layout
        )
        if self._terminal:
            self._write(f"\r{text}\x1b[K")
            pause = _REDRAW_SECONDS
        else:
            say(text)
            pause = min(max(_LINE_SECONDS[0], elapsed / 4), _LINE_SECONDS[1])
        self._drawn = self._terminal
        self._next = monotonic() + pause

    def close(self) -> None:
        if self._drawn:
            self._write("\r\x1b[K")

    @staticmethod
    def _write(text: str) -> None:
        with suppress(OSError):
            print(text, end="", file=sys.stderr, flush=True)


def _status(simulation: Simulation) -> str:
    status = f"t = {simulation.now.t:<10.4g} step {simulation.step_count}"
    progress = simulation.loop.progress
    if progress.ahead:
        return f"{status}, checking ahead"
    return f"{status}, pass {progress.passes}" if progress.passes > 1 else status


def closing_summary(summary: dict[str, Any], folder: Path | None) -> str:
    basis = f" with {summary['basis']} basis vectors for" if summary["basis"] else ""
    lines = [
        f"Done: t = {summary['t']:g} in {summary['steps']} steps of {summary['scheme']},"
        f"{basis} {summary['dofs']:,} unknowns"
        f" on {summary['ranks']} rank{'s' * (summary['ranks'] > 1)},"
        f" {summary['stats']['seconds']['total']:,.1f} s.",
        f"  L2 norm      {summary['l2_norm']:.6g}",
    ]
    if summary.get("l2_error") is not None:
        lines.append(f"  L2 error     {summary['l2_error']:.4e}")
    if (estimate := summary["time_error"]) is not None:
        lines.append(f"  Time error   about {estimate:.1e} of the solution's size, at worst")
    if (measured := summary.get("mesh_error")) is not None:
        lines.append(f"  Mesh error   {measured:.1e}, from a comparison of meshes")
    errors = summary.get("column_errors") or {}
    if loose := [f"{n} {e:.0e}" for n, e in errors.items() if (e or 0) > 3 * summary["mesh_tol"]]:
        lines.append(f"  Less exact   {', '.join(loose)}")
    if note := summary.get("mesh_note"):
        lines.append(f"  Note         {note}")
    if (share := summary.get("added_diffusion")) is not None:
        lines.append(f"  Bounded      {share:.0%} of the diffusion is added, at worst")
    for name, parts in (summary.get("balance") or {}).items():
        lines.append(f"  {f'Amount of {name}':<12} {_balance(parts)}")
    if folder and (folder / REFINED_MESH).exists():
        lines.append(f"  Mesh         {folder / REFINED_MESH}, at degree {summary['degree']}")
    if folder:
        lines.append(f"  Results      {folder}")
    return "\n".join(lines)


def _balance(parts: dict[str, float]) -> str:
    largest = max(map(abs, parts.values()))
    shown = {
        name: f"{value if abs(value) > _UNSEEN * largest else 0:.5g}"
        for name, value in parts.items()
    }
    by_velocity = "" if shown["velocity"] == "0" else f", {shown['velocity']} made by the velocity"
    return (
        f"{shown['start']} at the start, {shown['entered']} entered and {shown['left']} left (net),"
        f" {shown['sources']} from sources and reactions{by_velocity}, {shown['now']} now"
    )


def _on_terminal() -> bool:
    if "OMPI_COMM_WORLD_RANK" in os.environ:  # What matters is where mpirun's output goes.
        with suppress(OSError):
            target = str(Path(f"/proc/{os.getppid()}/fd/2").readlink())
            return target.startswith(("/dev/pts", "/dev/tty"))
    return sys.stderr.isatty()
