"""An error on one rank becomes the same error on all, so that none is left waiting."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from .errors import ProblemError, SolveError

type Comm = MPI.Intracomm


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Run a block that does not communicate. If any rank fails in it, all raise its error."""
    failure: Exception | None = None
    try:
        yield
    except (ProblemError, SolveError, OSError) as error:
        if comm.size == 1:
            raise
        failure = error
    if comm.size > 1 and comm.allreduce(failure is not None, MPI.LOR):
        raise next(error for error in comm.allgather(failure) if error is not None)


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def total(comm: Comm, values: np.ndarray | list[float]) -> np.ndarray:
    if comm.size == 1 and type(values) is np.ndarray:
        return values
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, MPI.SUM)
    return result


def largest(comm: Comm, values: np.ndarray | Sequence[float]) -> np.ndarray:
    """The maximum over the ranks, where NaN counts as infinite: MPI may otherwise drop it."""
    result = np.fmin(values, np.inf, order="C", dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result
