"""A result folder: which command wrote it, and which of its files are the solver's.

It has one writer at a time, and is never taken at the cost of the user's files.
"""

import errno
import fcntl
import itertools
import json
import os
import re
import struct
from contextlib import suppress
from glob import iglob
from pathlib import Path
from typing import IO, Any

from ..errors import ProblemError
from .files import PARTIAL

MARKER = ".fcn_dolfinx"
"""It names the command that owns the folder, and bears the lock."""
REFINED_MESH, REFINEMENT = "refined-mesh.xdmf", "refinement.json"
SWEEP, FIT_STATE = "sweep.json", "fit-state.json"
FIRST_LEVEL = "first-level"
"""In a sweep's study of convergence, a run whose checkpoint shows if the model has changed."""
_FILES = {
    # By the command that writes them.
    "solve": r"flow\.(xdmf|h5)|(solution|fractures)\.xdmf|series\.csv|summary\.json"
    r"|fields/(mesh|frame)-\d+\.h5"
    r"|refined-mesh\.(xdmf|h5)|refinement\.json"
    r"|checkpoints/\d+(\.partial)?/(shared|rank-\d+)\.npz"
    r"|plot-((overlay-)?series|steps|((overlay-)?fields|map|animation)-(?P<species>[^./]+))"
    r"\.(png|pdf|svg|gif)",
    "converge": r"convergence\.(csv|png|tex)",
    "sweep": r"sweep\.(csv|json)|convergence\.(csv|png|tex)|plot-overlay-(series|fields-.+)\.png",
    "fit": r"fit\.(json|png)|fit-(curves|residuals)\.csv|fit-state\.json|prediction\.(csv|png)"
    r"|plot-(overlay-)?(fit|prediction)\.(png|pdf|svg)",
}
_EVERYWHERE = ("*", "fields/*", "checkpoints/*/*")
_FOLDERS = re.compile(r"fields|checkpoints(/\d+(\.partial)?)?")

_WHOLE_FILE = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)  # Linux's struct flock.
_ELSEWHERE = "or choose another `out=`."


def owner_of(folder: Path) -> str | None:
    """The command whose files are in the folder. A copy may have lost the hidden marker."""
    with suppress(OSError, ValueError):
        if (command := (folder / MARKER).read_text()) in _FILES:
            return command
    return "solve" if summary_in(folder) else None


def files_of(folder: Path, command: str, patterns: tuple[str, ...] = _EVERYWHERE) -> list[Path]:
    """The files that match a glob pattern, and are named as `command` names its own."""

    def is_ours(name: str) -> bool:
        if not (match := re.fullmatch(_FILES[command], name.removesuffix(PARTIAL))):
            return False
        species = match.groupdict().get("species")
        return species is None or species in summary_in(folder).get("species", [])

    # As text, because Path.relative_to would take a noticeable part of a small run.
    names = (name for pattern in patterns for name in iglob(pattern, root_dir=folder))  # noqa: PTH207
    found = [folder / name for name in names if is_ours(name)]
    if command == "converge" and owner_of(inner := folder / FIRST_LEVEL):
        found += [*files_of(inner, "solve"), inner / MARKER]
    return found


def own_files(folder: Path, pattern: str) -> list[Path]:
    """The files of a solve that match a glob pattern, but for the mesh that it runs on."""
    mesh = Path(REFINED_MESH).stem
    return [path for path in files_of(folder, "solve", (pattern,)) if path.stem != mesh]


def remove(folder: Path, files: list[Path]) -> None:
    """Delete `files`, and those of the solver's subfolders that are then empty."""
    for file in files:
        file.unlink(missing_ok=True)
    checkpoints = [f"checkpoints/{path.name}" for path in folder.glob("checkpoints/*")]
    for name in filter(_FOLDERS.fullmatch, [*checkpoints, "checkpoints", "fields"]):
        with suppress(OSError):
            (folder / name).rmdir()
    if folder / FIRST_LEVEL / MARKER in files:
        remove(folder / FIRST_LEVEL, [])
        with suppress(OSError):
            (folder / FIRST_LEVEL).rmdir()


def holds_work(folder: Path) -> bool:
    """Whether there is more in it than a solve that was killed before its first step."""
    owner = owner_of(folder)
    if owner != "solve":
        return bool(owner and files_of(folder, owner))
    with suppress(OSError), (folder / "series.csv").open("rb") as series:
        if len(list(itertools.islice(series, 3))) == 3:  # The header, t = 0, and a step.
            return True
    return bool(summary_in(folder).get("steps")) or len(own_files(folder, "fields/frame-*")) > 1


def latest(stem: Path, command: str = "solve") -> Path:
    """The one of stem, stem-2, … whose `command` started last, or `stem` if none holds one."""
    found = []
    for path in stem.parent.glob("*"):
        match = re.fullmatch(rf"{re.escape(stem.name)}(?:-(\d+))?", path.name)
        if match and owner_of(path) == command:
            started = (path / MARKER).stat().st_mtime if (path / MARKER).exists() else 0
            found.append((started, int(match[1] or 1), path))
    return max(found)[2] if found else stem


def summary_in(folder: Path) -> dict[str, Any]:
    """What summary.json holds, if this solver wrote it."""
    summary = _record(folder / "summary.json")
    return summary if summary.get("program") == "fcn_dolfinx" else {}


def sweep_in(folder: Path) -> dict[str, Any]:
    """What a sweep was asked for, and the subfolders of its `runs`."""
    return _record(folder / SWEEP)


def refinement_in(folder: Path) -> dict[str, Any]:
    """What `mesh_tol` was asked for, and its rounds so far."""
    return _record(folder / REFINEMENT)


def _record(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(path.read_bytes()))
    return {}


class Folder:
    """A folder that this process alone may write, until `release`. Only rank 0 holds one."""

    def __init__(self, path: Path, command: str, reuse: bool):
        check_folder(path, command, reuse)
        self.path, self._command = path, command
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._marker = (path / MARKER).open("a+")
        except OSError as error:
            raise ProblemError(
                f"Cannot write to {path}: {error.strerror}. Choose another `out=`."
            ) from None
        try:
            _lock(self._marker, path)
            check_folder(path, command, reuse, locked=True)  # Another run may just have ended.
        except ProblemError:
            self.release()
            raise

    @classmethod
    def first_free(cls, stem: Path, command: str) -> "Folder":
        for number in itertools.count(1):
            path = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
            try:
                path.mkdir(parents=True)
            except OSError as error:
                if isinstance(error, FileExistsError) and stem.parent.is_dir():
                    continue
            break
        return cls(path, command, reuse=False)

    def clear(self) -> None:
        """Remove what an earlier run wrote, and nothing else."""
        owner = owner_of(self.path)
        if owner == "sweep":
            self._clear_runs()
        if owner:
            remove(self.path, files_of(self.path, owner))
        self._marker.truncate(0)
        self._marker.write(self._command)
        self._marker.flush()

    def release(self) -> None:
        with suppress(OSError):
            self._marker.close()

    def _clear_runs(self) -> None:
        """Remove the runs that a sweep lists. One that the user made beside them stays."""
        runs = sweep_in(self.path).get("runs", [])
        for inner in self.path.glob("*=*"):
            if inner.name in runs and (command := owner_of(inner)):
                run = Folder(inner, command, reuse=True)
                run.clear()
                run.release()
                with suppress(OSError):
                    (inner / MARKER).unlink()
                    inner.rmdir()


def check_folder(path: Path, command: str, reuse: bool, locked: bool = False) -> None:
    """Refuse a folder that cannot be taken. With `reuse`, an earlier run may be in it."""
    nearest = next(part for part in (path, *path.absolute().parents) if os.access(part, os.F_OK))
    if not nearest.is_dir():
        raise ProblemError(f"{nearest} is a file, not a folder. Choose another `out=`.")
    if not os.access(nearest, os.W_OK):
        raise ProblemError(f"You may not write to {nearest}. Choose another `out=`.")
    if not locked:
        with suppress(OSError), (path / MARKER).open("r+") as marker:
            _lock(marker, path)
    owner = owner_of(path)
    earlier = files_of(path, owner) if owner else []
    if owner != command and (foreign := set(files_of(path, command)) - set(earlier)):
        raise ProblemError(
            f"{min(foreign)} is not this solver's, and would be replaced. Move it, {_ELSEWHERE}"
        )
    if earlier and not reuse:
        resume = " `resume=True` to continue it," if command == owner != "converge" else ""
        raise ProblemError(
            f"{path} already holds a run. Use{resume} `overwrite=True` to replace it, {_ELSEWHERE}"
        )


def _lock(marker: IO[str], path: Path) -> None:
    """On Linux, lock the open file itself. Unlike flock's, that lock spans the nodes of GPFS, and
    unlike lockf's it is not dropped when the process reads the marker.
    """
    try:
        if hasattr(fcntl, "F_OFD_SETLK"):
            fcntl.fcntl(marker, fcntl.F_OFD_SETLK, _WHOLE_FILE)
        else:
            fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Other errors mean that the file system has no locks.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise ProblemError(f"Another run is writing to {path}. Wait, {_ELSEWHERE}") from None
