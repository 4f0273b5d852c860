"""Where a problem came from, and where its results go."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ..errors import ProblemError
from ..model.options import Options
from ..output.folder import REFINED_MESH, Folder, check_folder
from ..parallel import Comm, on_root, together
from .signals import Interrupted


@dataclass(frozen=True)
class Provenance:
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
    """The folder that a command will write, if any: checked at once, but made only by `claim`.

    Leaving its context releases the folder.
    """

    def __init__(self, command: str, options: Options, provenance: Provenance, comm: Comm):
        self._command, self._options, self._comm = command, options, comm
        self._stem = provenance.default_folder
        self._reuse = options.overwrite or options.resume
        self._held: Folder | None = None
        self.out = None if options.out is None else Path(options.out).expanduser()
        self.is_wanted = bool(self.out or self._stem)
        self.folder: Path | None = None
        """Once it is claimed."""
        self.is_ours = False
        """Whether what it holds is this command's work, from now or from an earlier job."""
        if out := self.out:
            on_root(comm, lambda: check_folder(out, command, self._reuse))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._held:
            self._held.release()

    def spare(self, mesh: Any) -> None:
        """Refuse to replace the run that made the problem's own mesh."""
        ours = self.out and (self.out / REFINED_MESH).resolve()
        if self._comm.bcast(isinstance(mesh, Path) and mesh.resolve() == ours):
            raise ProblemError(
                f"This run would remove its own mesh, {mesh}. Choose another `out=`."
            )

    def claim(self) -> Path:
        """Hold the folder against other runs."""
        if self.folder is None:
            with together(self._comm):
                if self._comm.rank == 0 and self.out:
                    self._held = Folder(self.out, self._command, self._reuse)
                elif self._comm.rank == 0 and self._stem:
                    self._held = Folder.first_free(self._stem, self._command)
            self.folder = self._comm.bcast(self._held and self._held.path)
        return self.folder

    def take(self) -> Path:
        """Claim the folder, and remove any results from it that are not ours."""
        folder = self.claim()
        if not self.is_ours:
            with together(self._comm):
                if self._held:
                    self._held.clear()
            self.is_ours = True
        return folder

    def interruption(self, news: str) -> Interrupted:
        """What a stopped command raises: the `news`, and how to go on."""
        cure = f"To go on, repeat the command with --resume --out {self.folder}"
        if self._options.overwrite:
            cure += ", and without --overwrite"
        return Interrupted(f"{news} {cure}")
