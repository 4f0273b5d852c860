"""Where a problem came from, and where its results go."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import ProblemError
from ..model.options import Options
from ..output.contents import REFINED_MESH
from ..output.folder import Folder, check_folder
from ..parallel import Comm, on_root, together


@dataclass(frozen=True)
class Origin:
    """The command fills this in; from Python it is empty."""

    file: Path | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)
    source: str = ""

    @property
    def default_folder(self) -> Path | None:
        return self.file and Path("results", self.file.stem)

    def describe(self) -> dict[str, Any]:
        if self.file is None:
            return {}
        return {
            "file": self.file.resolve(),
            "parameters": self.parameters,
            "command": self.arguments,
            "source": self.source,
        }


class Destination:
    """The folder that a command will write, if any: checked at once, but made only by `claim`."""

    def __init__(self, command: str, options: Options, origin: Origin, comm: Comm):
        self._command, self._comm, self._stem = command, comm, origin.default_folder
        self._reuse = options.overwrite or options.resume
        self._folder: Folder | None = None
        self.path = None if options.out is None else Path(options.out).expanduser()
        self.is_wanted = bool(self.path or self._stem)
        if path := self.path:
            on_root(comm, lambda: check_folder(path, command, self._reuse))

    def spare(self, mesh: Any) -> None:
        """Refuse to replace the run that made the problem's own mesh."""
        ours = self.path and (self.path / REFINED_MESH).resolve()
        if self._comm.bcast(isinstance(mesh, Path) and mesh.resolve() == ours):
            raise ProblemError(f"This run would remove its own mesh, {mesh}. Choose another --out.")

    @contextmanager
    def claim(self) -> Iterator[Path]:
        """Hold the folder against other runs."""
        with together(self._comm):
            if self._comm.rank == 0 and self.path:
                self._folder = Folder(self.path, self._command, self._reuse)
            elif self._comm.rank == 0 and self._stem:
                self._folder = Folder.first_free(self._stem, self._command)
        try:
            yield self._comm.bcast(self._folder and self._folder.path)
        finally:
            if self._folder:
                self._folder.release()

    def replace_with(self, write: Callable[[Path], None]) -> Path:
        """Claim the folder, and let rank 0 `write` into it in place of any earlier results."""
        with self.claim() as folder:
            self.clear()
            on_root(self._comm, lambda: write(folder))
        return folder

    def clear(self) -> None:
        with together(self._comm):
            if self._folder:
                self._folder.clear()
