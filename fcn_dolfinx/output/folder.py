"""Taking a result folder: one writer at a time, and never at the cost of the user's files."""

import errno
import fcntl
import itertools
import os
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import ProblemError
from .contents import MARKER, files_of, owner_of, remove, sweep_in

_WHOLE_FILE = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)  # Linux's struct flock.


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
        raise ProblemError(f"{nearest} is a file, not a folder. Choose another --out.")
    if not os.access(nearest, os.W_OK):
        raise ProblemError(f"You may not write to {nearest}. Choose another --out.")
    if not locked:
        with suppress(OSError), (path / MARKER).open("r+") as marker:
            _lock(marker, path)
    owner = owner_of(path)
    earlier = files_of(path, owner) if owner else []
    if owner != command and (foreign := set(files_of(path, command)) - set(earlier)):
        raise ProblemError(
            f"{min(foreign)} was not written by this solver, and would be replaced. Move it, or"
            " choose another --out."
        )
    if earlier and not reuse:
        resume = " --resume to continue it," if command == owner != "converge" else ""
        raise ProblemError(
            f"{path} already holds a run. Use{resume} --overwrite to replace it, or another --out."
        )


def _lock(marker: Any, path: Path) -> None:
    """Take two locks: earlier releases know only flock, which on GPFS does not span nodes."""
    flock = (fcntl.flock, marker, fcntl.LOCK_EX | fcntl.LOCK_NB)
    busy = _is_refused(*flock)
    # Unlike lockf's, this kind of lock is not dropped when the process reads the marker.
    if not busy and (set_lock := getattr(fcntl, "F_OFD_SETLK", None)):
        with suppress(OSError):  # Where the two kinds are one, our own would be in the way.
            fcntl.flock(marker, fcntl.LOCK_UN)
        busy = _is_refused(fcntl.fcntl, marker, set_lock, _WHOLE_FILE)
        _is_refused(*flock)
    if busy:
        raise ProblemError(
            f"Another run is writing to {path}. Wait for it, or choose another --out."
        )


def _is_refused(lock: Callable[..., Any], *arguments: Any) -> bool:
    try:
        lock(*arguments)
    except OSError as error:  # Other errors mean that the file system has no such locks.
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False
