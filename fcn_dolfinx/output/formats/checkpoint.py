"""Save a run, and restore it on any number of ranks.

A checkpoint is a numbered folder of .npz files, whose checksums reveal damage: `shared.npz`, and
one per rank with its own nodes' values. A node is known by its place in a cell and that cell's
number in the input, as in io4dolfinx; that library stores one function at a time, where a history
is a hundred. The folder gets its name only once it is whole. `earlier.py` reads formats 1 to 3.

The state of format 4 is this tree. An array named `nodes` has the rank's own nodes as its last
axis, and one named `sides` beside it continues that axis with the columns of the boundary fluxes.

    t, fields, step_count       what was last reported
    progress                    on_basis, bound, passes, reported, error, ahead
    state                       None before the first step, and on a basis; or else
      last_step, next_size      [size, end, since_start, age, start], and the next one's size
      Radau:
        solution, companion     fields, offsets, amounts, and for each term's number a past
          past                  modes [first, stop, spacing, slow, fast], resolution, z, carried,
                                inner
        scales, predicted       what errors are relative to: [peak, last value, time since a peak]
        trend, control,         what the next step would have started from. Each may be None
          predictor, curves
      The paper's family:
        fields, imbalance       the latter is R⁰ at the latest start: nodes, stated, held
        histories               for each species: modes, folded_time, step_sizes, continues, rows
        ledger                  t, flux, inflow, rate, held, lag, entered, size, jumped, uptake,
                                past

No Jacobian is stored, so a resumed run agrees with an unbroken one as far as Newton's method goes.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ProblemError
from ...forms.space import Space
from ...model.columns import Column
from ...parallel import Comm, on_root, together
from ...system.system import MeshSystem
from ..files import PARTIAL, check_format, sync
from ..folder import own_files, remove
from . import earlier
from .fingerprint import Fingerprint

FORMAT = 4


@dataclass(frozen=True)
class SavedRun:
    """What a checkpoint says of its run, in whichever format it was stored."""

    t: float
    t_end: float
    stated_t_end: float
    """The problem's own, before any option."""
    options: dict[str, Any]
    parameters: dict[str, Any]
    method: dict[str, Any]
    model: Fingerprint
    columns: list[str]
    frames: list[tuple[float, int]]
    keeps_balance: bool = True
    """False if an earlier format lacks a part of the mass balance."""


class DamagedCheckpoint(ProblemError):
    pass


def checkpoints_in(folder: Path) -> list[Path]:
    """Newest first."""
    found = {file.parent for file in own_files(folder, "checkpoints/*/*")}
    whole = [path for path in found if path.name.isdecimal()]
    return sorted(whole, key=lambda path: int(path.name), reverse=True)


def _next_number(folder: Path) -> int:
    names = (path.name for path in folder.glob("checkpoints/*"))
    return max((int(name) for name in names if name.isdecimal()), default=0) + 1


def save_checkpoint(
    folder: Path,
    space: Space,
    run: SavedRun,
    state: dict[str, Any],
    series: np.ndarray,
    previous: Path | None,
) -> Path:
    """Write a new checkpoint, and then drop all the others but `previous`."""
    comm = space.comm
    number = on_root(comm, lambda: _next_number(folder))
    final = folder / "checkpoints" / f"{number:06}"
    partial = final.with_name(final.name + PARTIAL)
    cells = space.domain.own_cells
    dofs = space.scalar.dofmap.list[cells]
    layout = {
        "cells": np.asarray(space.mesh.topology.original_cell_index)[cells],
        "cell_nodes": space.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape),
    }
    arrays: dict[str, np.ndarray] = {}
    shared: dict[str, Any] = {"format": FORMAT, "run": vars(run), "state": _split(state, arrays)}
    nodal = {name: arrays.pop(name) for name in list(arrays) if name.endswith(".nodes")}
    shared["ranges"] = comm.allgather(space.index_map.local_range)
    shared["shapes"] = {name: array.shape[:-1] for name, array in nodal.items()}

    def prepare() -> None:
        remove(folder, own_files(folder, f"checkpoints/*{PARTIAL}/*"))
        partial.mkdir(parents=True, exist_ok=True)
        text = json.dumps(shared, default=lambda number: number.item())
        _write(partial / "shared.npz", {"json": np.array(text.encode()), "series": series} | arrays)

    def finish() -> None:
        sync(partial)
        partial.rename(final)
        sync(final.parent)  # Before the older ones go.
        for old in checkpoints_in(folder):
            if old not in (final, previous):
                remove(folder, own_files(folder, f"checkpoints/{old.name}/*"))

    try:
        on_root(comm, prepare)
        with together(comm):
            _write(partial / f"rank-{comm.rank}.npz", layout | nodal)
        on_root(comm, finish)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                remove(folder, own_files(folder, f"checkpoints/*{PARTIAL}/*"))
    return final


class Checkpoint:
    """Opening one checks all of it for damage."""

    def __init__(self, path: Path, comm: Comm):
        self.path = path
        self._stored, self._arrays = stored, _ = _read_shared(path, comm)
        self.format = stored["format"]
        run = earlier.described(stored) if self.format < 3 else stored["run"]
        run["frames"] = list(map(tuple, run["frames"]))
        self.run = SavedRun(**{f.name: run[f.name] for f in fields(SavedRun) if f.name in run})

    def state(self, system: MeshSystem, columns: list[Column]) -> tuple[dict[str, Any], np.ndarray]:
        """The run's state and rows, as the present format has them."""
        stored, rows = self._stored, self._arrays["series"]
        nodal = _read_nodal(self.path, stored, system.space)
        if self.format == FORMAT:
            return _joined(stored["state"], self._arrays | nodal), rows
        if self.format == 1:
            return earlier.from_format_1(stored | nodal, system), rows
        if self.format == 2:
            rows = earlier.corrected_rows(rows, columns, system)
            return earlier.from_format_2(stored["state"] | nodal, system), rows
        return earlier.from_format_3(stored["state"] | nodal, system), rows


def _split(tree: Any, arrays: dict[str, np.ndarray], path: str = "state") -> Any:
    """The tree with each array replaced by its path, under which it goes into `arrays`."""
    if isinstance(tree, dict):
        return {name: _split(part, arrays, f"{path}.{name}") for name, part in tree.items()}
    if isinstance(tree, np.ndarray):
        arrays[path] = tree
        return path
    return tree


def _joined(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(tree, dict):
        return {name: _joined(part, arrays) for name, part in tree.items()}
    return arrays[tree] if isinstance(tree, str) else tree


def _read_shared(path: Path, comm: Comm) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    def read() -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        with _opened(path / "shared.npz") as file:
            shared, arrays = json.loads(file["json"].item()), {"series": file["series"], **file}
        check_format(shared.get("format"), path, FORMAT)
        return shared, arrays

    shared, found = on_root(comm, read)
    with together(comm):
        for rank in range(comm.rank, len(shared["ranges"]), comm.size):
            with _opened(path / f"rank-{rank}.npz") as arrays:
                missing = {"cells", "cell_nodes", *shared["shapes"]} - set(arrays)
                if missing or arrays.zip.testzip():
                    raise ValueError("wrong checksum")
    return shared, found


def _read_nodal(path: Path, shared: dict[str, Any], space: Space) -> dict[str, np.ndarray]:
    """The stored arrays, at the nodes that this rank now owns."""
    files = [path / f"rank-{rank}.npz" for rank in range(len(shared["ranges"]))]
    cells = np.asarray(space.mesh.topology.original_cell_index)
    old_number = np.empty(space.size + space.index_map.num_ghosts, dtype=np.int64)
    nodal = {name: np.empty((*shape, space.size)) for name, shape in shared["shapes"].items()}
    with together(space.comm):
        for file in files:
            with _opened(file) as arrays:
                _, now, then = np.intersect1d(cells, arrays["cells"], True, return_indices=True)
                if len(now):
                    old_number[space.scalar.dofmap.list[now]] = arrays["cell_nodes"][then]
        old_number = old_number[: space.size]
        for file, (first, stop) in zip(files, shared["ranges"], strict=True):
            if len(here := np.flatnonzero((first <= old_number) & (old_number < stop))):
                with _opened(file) as arrays:
                    for name, array in nodal.items():
                        array[..., here] = arrays[name][..., old_number[here] - first]
    return nodal


def _write(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    damage = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            yield arrays
    except damage as error:
        raise DamagedCheckpoint(
            f"The checkpoint {path.parent} is damaged ({path.name}: {error})."
        ) from None
