"""Who owns a result folder, and writing into it without ever leaving half a file."""

import errno
import fcntl
import itertools
import json
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import ProblemError

FORMAT = 1
"""Of a result folder, and of each file in it that carries a version."""
PARTIAL = ".partial"

_MARKER = ".fcn_dolfinx"
_FILES = {
    # By the command that writes them.
    "solve": r"solution\.xdmf|series\.csv|summary\.json|fields/(mesh|frame)-\d+\.h5"
    r"|checkpoints/\d+(\.partial)?/(shared|rank-\d+)\.npz"
    r"|plot-(series|steps|(fields|map|animation)-\w+)\.(png|pdf|svg|gif)",
    "converge": r"convergence\.(csv|png)",
    "fit": r"fit\.(json|png)",
}
_FOLDERS = re.compile(r"fields|checkpoints(/\d+(\.partial)?)?")


class Folder:
    """A folder that this process alone may write, until `release`. Only rank 0 holds one."""

    def __init__(self, path: Path, command: str, reuse: bool):
        check_folder(path, command, reuse)
        self.path, self._command = path, command
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._marker = (path / _MARKER).open("a+")
        except OSError as error:
            raise ProblemError(
                f"Cannot write to {path}: {error.strerror}. Choose another --out."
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
        if owner := _owner(self.path):
            remove(self.path, _files_of(self.path, owner))
        self._marker.truncate(0)
        self._marker.write(self._command)
        self._marker.flush()

    def release(self) -> None:
        with suppress(OSError):
            self._marker.close()


def check_folder(path: Path, command: str, reuse: bool, locked: bool = False) -> None:
    """Refuse a folder that cannot be taken. With `reuse`, an earlier run may be in it."""
    if path.exists() and not path.is_dir():
        raise ProblemError(f"{path} is a file, not a folder. Choose another --out.")
    if not locked:
        with suppress(OSError), (path / _MARKER).open("r+") as marker:
            _lock(marker, path)
    owner = _owner(path)
    earlier = _files_of(path, owner) if owner else []
    if foreign := set(_files_of(path, command)) - set(earlier):
        raise ProblemError(
            f"{min(foreign)} was not written by this solver, and would be replaced. Move it, or"
            " choose another --out."
        )
    if earlier and not reuse:
        resume = " --resume to continue it," if command == owner == "solve" else ""
        raise ProblemError(
            f"{path} already holds a run. Use{resume} --overwrite to replace it, or another --out."
        )


def latest(stem: Path) -> Path:
    """The last of stem, stem-2, … that holds a solve, or `stem` if none does."""
    pattern = re.compile(rf"{re.escape(stem.name)}(?:-(\d+))?")
    found = {
        int(match[1] or 1): path
        for path in stem.parent.glob("*")
        if (match := pattern.fullmatch(path.name)) and _owner(path) == "solve"
    }
    return found[max(found)] if found else stem


def remove(folder: Path, files: list[Path]) -> None:
    """Delete `files`, and those of the solver's subfolders that are then empty."""
    for file in files:
        file.unlink(missing_ok=True)
    for inner in [*folder.glob("checkpoints/*"), *folder.glob("*")]:
        if _FOLDERS.fullmatch(inner.relative_to(folder).as_posix()):
            with suppress(OSError):
                inner.rmdir()


def own_files(folder: Path, pattern: str) -> list[Path]:
    """The files of a solve that match a glob pattern."""
    return _files_of(folder, "solve", [pattern])


def write_atomically(path: Path, content: str | bytes) -> None:
    partial = path.with_name(path.name + PARTIAL)
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, json.dumps(plain(content), indent=2) + "\n")


def plain(value: Any) -> Any:
    """`value` as strict JSON can hold it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return re.sub(
        r" at 0x\w+", "", repr(sorted(value, key=repr) if isinstance(value, set) else value)
    )


def check_format(version: Any, what: Path) -> None:
    if version != FORMAT:
        raise ProblemError(
            f"{what} has format {version!r}, but this release reads format {FORMAT}. Upgrade"
            " fcn_dolfinx."
        )


def _lock(marker: Any, path: Path) -> None:
    try:
        fcntl.flock(marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Other errors mean that the file system has no locks.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise ProblemError(
                f"Another run is writing to {path}. Wait for it, or choose another --out."
            ) from None


def _owner(path: Path) -> str | None:
    """The command whose files are in the folder. A copy may have lost the hidden marker."""
    with suppress(OSError, ValueError):
        if (command := (path / _MARKER).read_text()) in _FILES:
            return command
    with suppress(OSError, ValueError, AttributeError):
        if json.loads((path / "summary.json").read_bytes()).get("program") == "fcn_dolfinx":
            return "solve"
    return None


def _files_of(folder: Path, command: str, patterns: list[str] | None = None) -> list[Path]:
    ours = re.compile(rf"({_FILES[command]})(\.partial)?")
    found = (
        p
        for pattern in patterns or ["*", "fields/*", "checkpoints/*/*"]
        for p in folder.glob(pattern)
    )
    return [path for path in found if ours.fullmatch(path.relative_to(folder).as_posix())]
