"""Let SIGTERM, SIGINT and SIGUSR1 stop a run between two steps."""

import os
import signal
import threading
from typing import Any, Self

_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


class Interrupted(KeyboardInterrupt):
    """The run was stopped by a signal, and can be resumed."""


class StopRequest:
    """A context in which, if it is to `listen`, those signals only set `made`. A second Ctrl-C
    stops at once.
    """

    def __init__(self, listen: bool):
        self.made = self.foreseen = False
        self._listen = listen and threading.current_thread() is threading.main_thread()
        self._earlier: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if self._listen:
            self._earlier = {number: signal.signal(number, self._note) for number in _SIGNALS}
            if "OMPI_COMM_WORLD_RANK" in os.environ:
                self._earlier[signal.SIGCONT] = signal.signal(signal.SIGCONT, self._foresee)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _foresee(self, number: int, frame: object) -> None:
        """Open MPI 5 sends SIGCONT, SIGTERM and SIGKILL a quarter of a second apart.

        SIGCONT may also just end a pause, so it asks for a checkpoint but not for a stop.
        """
        self.foreseen = True

    def _note(self, number: int, frame: object) -> None:
        self.made = True
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
