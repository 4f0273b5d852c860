"""Where the time goes."""

from collections import defaultdict
from time import perf_counter


class Stopwatch:
    """`with stopwatch("name"):` adds to `seconds["name"]`, and pauses any outer block."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._running: list[str] = []
        self._since = 0.0

    def __call__(self, name: str) -> "Stopwatch":
        self._charge()
        self._running.append(name)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._charge()
        self._running.pop()

    def _charge(self) -> None:
        now = perf_counter()
        if self._running:
            self.seconds[self._running[-1]] += now - self._since
        self._since = now
