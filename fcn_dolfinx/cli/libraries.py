"""Starting MPI, PETSc and DOLFINx quickly, with the options that the user gave for PETSc."""

import contextlib
import gc
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

from ..errors import ProblemError, warn

RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
# PETSc reads these options only as it shuts down.
_LATE = ("-log_", "-options_", "-memory_view", "-malloc_", "-objects_dump", "-citations")


@contextlib.contextmanager
def running_petsc(words: list[str]) -> Iterator[None]:
    """Afterwards, remove and report the options that nothing has read."""
    # Modules are never garbage, yet searching them takes a fifth of a small run's time.
    if is_first := "dolfinx" not in sys.modules and gc.isenabled():
        gc.disable()
    options = _started(words)
    if is_first:
        gc.freeze()
        gc.enable()
    names = [word for word in words if re.match("-[a-z]", word) and not word.startswith(_LATE)]
    try:
        yield
    finally:
        for name in (unused := [name for name in names if not options.used(name[1:])]):
            del options[name[1:]]
    for name in unused:
        warn(f"Nothing used the PETSc option {name}. Check its spelling.")


def _started(words: list[str]) -> Any:
    """PETSc's options, once it and the solver are loaded."""
    if _is_on_one_machine():
        _do_without_network()
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Or each library starts a thread per core.
    try:
        import petsc4py
        from mpi4py import MPI  # noqa: F401

        try:
            petsc4py.init(["fcn-dolfinx", *words])
        except RuntimeError:
            raise ProblemError(f"PETSc cannot start with {' '.join(words)}. Check them.") from None
        import dolfinx  # noqa: F401
        from petsc4py import PETSc
    except ImportError as error:
        raise ProblemError(
            f"{error}. fcn_dolfinx needs DOLFINx: create and activate the conda environment of its"
            " environment.yml."
        ) from None
    from ..running import recorder, run  # noqa: F401

    return PETSc.Options()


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
