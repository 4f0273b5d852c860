"""The ways in which PETSc can fail."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from ..errors import ProblemError, SolveError
from ..step import Failure, Unsolved

# PETSc's codes, from petscerror.h.
_NO_MEMORY = 55
_REFUSALS = {56, 58, 62, 63, 73, 75, 86, 92}  # Unknown, unsupported or inconsistent settings.

# Copies whose communicator is gone. MPI fails if they are freed while it frees that.
_ORPHANS: list[PETSc.Comm] = []
_KEPT = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, copy: _ORPHANS.append(copy))

OUT_OF_MEMORY = (
    "the linear solver ran out of memory. Leave out any -pc_type, so that multigrid is used; or"
    " lower `cells=` or `degree=`, or use more nodes."
)


@contextmanager
def petsc_errors(ranks: int) -> Iterator[None]:
    """Turn any error of PETSc's into one of ours."""
    try:
        yield
    except PETSc.Error as error:
        raise meaning_of(error, ranks) from None


def meaning_of(error: PETSc.Error, ranks: int) -> BaseException:
    chain: list[BaseException] = [error]
    while (cause := chain[-1].__cause__) and cause not in chain:  # What a callback raised.
        chain.append(cause)
    first = chain[-1]
    if not isinstance(first, PETSc.Error):
        return first
    if first.ierr == _NO_MEMORY:  # Perhaps on this rank alone: then only an abort ends the others.
        return SolveError(OUT_OF_MEMORY) if ranks == 1 else MemoryError()
    if first.ierr in _REFUSALS and PETSc.Options().getAll():
        said = str(first).strip().splitlines()[-1].partition("] ")[2]
        return ProblemError(f"PETSc says: {said}. Check the PETSc options that were given.")
    return Unsolved(Failure.LINEAR_SOLVER)


def keep_petsc_copy(comm: MPI.Intracomm) -> None:
    """Keep PETSc's private copy of `comm` for as long as that lives. All ranks must call this.

    PETSc frees the copy with its last object, and the garbage collector may free an object on one
    rank and not on another. Only some ranks would then make a new copy, and wait for ever.
    """
    _ORPHANS.clear()
    if comm.size > 1 and comm.Get_attr(_KEPT) is None:
        comm.Set_attr(_KEPT, PETSc.Comm(comm).duplicate())
