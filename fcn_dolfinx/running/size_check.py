"""Refuse a run that cannot fit in memory, before it tries."""

import math
import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from ..errors import ProblemError
from ..memory.history import COMPRESSED_VECTORS
from ..mesh.domain import Domain
from ..model.columns import columns_of
from ..model.memories import orders_of
from ..model.problem import Problem, equations_of
from ..model.shapes import Shape
from ..parallel import Comm
from ..stepping.method import Method
from ..system.fallbacks import MANY_SPECIES

_BYTES_PER_CELL = {1: 250, 2: 400, 3: 700}


def simplices_in(domain: Domain) -> int:
    is_simplex = domain.mesh.ufl_cell().is_simplex
    return domain.cell_count * (1 if is_simplex else math.factorial(domain.dim))


def unknowns_of(problem: Problem, simplices: int, dim: int, degree: int) -> float:
    """Roughly, as on a large box."""
    return len(equations_of(problem)) * simplices / math.factorial(dim) * degree**dim


def check_size(
    problem: Problem, method: Method, comm: Comm, cells: int | None = None, dim: int = 0
) -> None:
    """For so many simplices, or else for a built-in shape that is not made yet. The estimate is
    good to about a factor of two.
    """
    if cells is None and not isinstance(problem.mesh, Shape):
        return
    dim = dim or len(problem.mesh.cells)
    cells = cells or min(math.prod(problem.mesh.cells), 10**100) * math.factorial(dim)
    species, degree = len(equations_of(problem)), problem.degree or 1
    unknowns = unknowns_of(problem, cells, dim, degree)
    coupled = species if species < MANY_SPECIES else 2  # Many are stored only where they couple.
    per_row = coupled * {1: 2 + degree, 2: 3 + 4 * degree, 3: 3 + 12 * degree}[dim]
    steps = method.steps_to(problem.t_end) or 0
    vectors = COMPRESSED_VECTORS * (2 if method.tol else 1)
    if method.history == "full" and steps and method.is_multistep:
        orders = [a for s in equations_of(problem).values() for a, _ in orders_of(s.alpha)]
        vectors = steps if min(orders, default=0) < 1 else 0
    # For each entry of a matrix, 48 bytes in the terms and 36 in the solver; and 40 vectors.
    in_space = cells * _BYTES_PER_CELL[dim] + unknowns * (84 * per_row + 8 * 40)
    in_series = 16.0 * len(columns_of(problem)) * steps * comm.size
    cure = "use `history=compressed`" if vectors > 2 * COMPRESSED_VECTORS else "lower `cells=`"
    needs = {
        "the mesh and matrices: lower `cells=` or `degree=`": in_space,
        f"the history: {cure}": 8.0 * unknowns * vectors,
        "the series: use `tol=`, or fewer `steps=`": in_series,
    }
    available, limit = _available(comm)
    if sum(needs.values()) > available:
        raise ProblemError(
            f"This run needs about {sum(needs.values()) / 1e9:.3g} GB for {unknowns:.3g} unknowns,"
            f" but there are {available / 1e9:.3g} GB{limit}. Most is for"
            f" {max(needs, key=needs.__getitem__)}; or run on more nodes."
        )
    if unknowns >= 2**31:  # PETSc counts with 32 bits.
        raise ProblemError(f"{unknowns:.3g} unknowns are over the limit of 2.1e9. Lower `cells=`.")


def _available(comm: Comm) -> tuple[float, str]:
    """The memory of all the run's ranks, and words for the limit that sets it on the first."""
    node = MPI.Get_processor_name()
    sharing = comm.allgather(node).count(node)
    limits = {
        "": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / sharing,
        " in this container or job": _group_limit() / sharing,
        " in this Slurm job (see its --mem)": _slurm_limit() / sharing,
        " left under ulimit": _left_under_ulimit(),
    }
    words = min(limits, key=limits.__getitem__)
    return comm.allreduce(limits[words]), comm.bcast(words)


@cache
def _group_limit() -> float:
    in_group = math.inf
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for limit in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        in_group = min(in_group, int(Path("/sys/fs/cgroup", limit).read_text()))
    return in_group


def _slurm_limit() -> float:
    """By default Slurm puts no limit in a cgroup. It counts in MiB, and 0 means the whole node."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * (per_node or per_cpu * cpus or math.inf)


def _left_under_ulimit() -> float:
    """What `ulimit -v` and `-d` leave this process beside the libraries."""
    room = math.inf
    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            import psutil  # It is slow to load, and few runs have such a limit.

            room = min(room, max(limit - getattr(psutil.Process().memory_info(), field, 0), 0))
    return room
