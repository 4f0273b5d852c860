"""HDF5 files into which every rank writes its own rows.

HDF5 lays the file out, in memory, and the ranks fill it with plain writes. Unlike parallel HDF5,
that fails cleanly on a full disk; and a file appears under its name only once it is whole.
"""

import io
import os
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

from ..parallel import Comm, on_root, together
from .files import FORMAT, PARTIAL


def is_whole(path: Path) -> bool:
    """Whether the file is there, and as long as its header says."""
    try:
        with h5py.File(path, "r", locking=False):
            return True
    except OSError:
        return False


class SlabWriter:
    """Writes any number of files that hold arrays shaped like `sample`."""

    def __init__(self, sample: dict[str, np.ndarray], comm: Comm):
        self._comm = comm
        # NFS writes back whole pages, and so zeroes what other nodes wrote next to our bytes,
        # unless the file is write-only and synchronous. One node need not pay for that.
        nodes = set(comm.allgather(MPI.Get_processor_name()))
        self._flags = os.O_WRONLY | (os.O_DSYNC if len(nodes) > 1 else 0)
        counts = np.array(comm.allgather([len(array) for array in sample.values()]))
        self.lengths = dict(zip(sample, counts.sum(axis=0).tolist(), strict=True))
        self._header, self._size, offsets = on_root(comm, lambda: self._lay_out(sample))
        rows_before = counts[: comm.rank].sum(axis=0).tolist()
        self._offsets = {
            name: offsets[name] + rows * array.itemsize * int(np.prod(array.shape[1:]))
            for (name, array), rows in zip(sample.items(), rows_before, strict=True)
        }

    def write(self, path: Path, arrays: dict[str, np.ndarray]) -> None:
        partial = path.with_name(path.name + PARTIAL)

        def create() -> None:
            partial.write_bytes(self._header)
            os.truncate(partial, self._size)

        try:
            on_root(self._comm, create)
            with together(self._comm), os.fdopen(os.open(partial, self._flags), "wb") as file:
                for name, array in arrays.items():
                    file.seek(self._offsets[name])
                    file.write(np.ascontiguousarray(array).data)
            on_root(self._comm, lambda: partial.replace(path))
        finally:
            if self._comm.rank == 0:
                partial.unlink(missing_ok=True)

    def _lay_out(self, sample: dict[str, np.ndarray]) -> tuple[bytes, int, dict[str, int]]:
        image, offsets = io.BytesIO(), {}
        # With room for all the metadata at the start, the image ends before the data begins.
        with h5py.File(image, "w", meta_block_size=4096 + 1024 * len(sample)) as file:
            file.attrs["format"] = FORMAT
            for name, array in sample.items():
                reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                shape = (self.lengths[name], *array.shape[1:])
                dataset = file.create_dataset(
                    name, shape, array.dtype, dcpl=reserved, fill_time="never"
                )
                offsets[name] = dataset.id.get_offset()
            size = file.id.get_filesize()
        return image.getvalue(), size, offsets
