"""Starting MPI, PETSc and DOLFINx quickly, with the options that the user gave for PETSc."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator

from ..errors import ProblemError

RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Modules are never garbage, yet searching them takes a fifth of a small run's time."""
    is_first = "dolfinx" not in sys.modules and gc.isenabled()
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


def start_petsc(options: list[str]) -> None:
    if _is_on_one_machine():
        _do_without_network()
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Or each library starts a thread per core.
    try:
        import petsc4py
        from mpi4py import MPI  # noqa: F401

        try:
            petsc4py.init(["fcn-dolfinx", *options])
        except RuntimeError:
            raise ProblemError(
                f"PETSc cannot start with {' '.join(options)}. Check them."
            ) from None
        import dolfinx  # noqa: F401
    except ImportError as error:
        raise ProblemError(
            f"{error}. fcn_dolfinx needs DOLFINx: create and activate the conda environment of its"
            " environment.yml."
        ) from None


def _is_on_one_machine() -> bool:
    if not any(name in os.environ for name in (*RANK_VARIABLES, "SLURM_PROCID")):
        return True
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    return bool(ranks) and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")


def _do_without_network() -> None:
    """Let Open MPI use only shared memory, unless the user has chosen how its messages travel."""
    if not any(f"OMPI_MCA_{part}" in os.environ for part in ("pml", "btl", "mtl")):
        # Its search for a network would only cost a second. Version 4 calls sm "vader".
        os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,sm,vader")
    if os.environ.get("OMPI_MCA_pml") == "ob1":  # noqa: SIM112
        # UCX then carries no messages, yet would spend 40 ms on hooks to track their memory.
        os.environ.setdefault("UCX_MEM_EVENTS", "no")


def take_unused(words: list[str]) -> list[str]:
    """Remove the options that nothing has read, or PETSc reports them as it shuts down."""
    from petsc4py import PETSc

    options = PETSc.Options()
    # These are read only as PETSc shuts down.
    late = ("-log_", "-options_", "-memory_view", "-malloc_", "-objects_dump", "-citations")
    names = [word for word in words if word[:1] == "-" and word[1:2].isalpha()]
    unused = [name for name in names if not name.startswith(late) and not options.used(name[1:])]
    for name in unused:
        del options[name[1:]]
    return unused
