"""Which linear solvers to try, from the quickest to the most robust. PETSc's own options win."""

from typing import NamedTuple

from petsc4py import PETSc

from ..forms.space import Space

# The most unknowns at which a factorisation beats multigrid, by the mesh's dimension.
MOST_DIRECT = {1: float("inf"), 2: 100_000, 3: 6_000}
# From so many species on, and so many unknowns, it pays to store and solve them one by one.
MANY_SPECIES, _LEAST_BY_SPECIES = 4, 4_000
# Of the diagonal over its part γM, which bounds the condition number. Up to here SSOR beats
# multigrid, whose cycle costs three of its iterations, and a small residual means a small error.
MOST_MILD = 150.0

_LOOSE = 1e-3  # What Krylov's methods leave is removed by Newton's next iteration.
_MOST_LAST_RESORT = 300_000  # Unknowns in 3D, beyond which a factorisation takes hours.
_MUMPS_ROOM = (100, 2000)  # In per cent of its own estimate, for the fill that pivoting adds.

type Settings = dict[str, object]


class Task(NamedTuple):
    """What is known of the matrix, and of how it is used."""

    symmetric: bool
    per_node: int
    """Its unknowns at each node. Not always the species: a Darcy flow has only its head."""
    is_mild: bool = False
    by_columns: bool = False
    """Whether it is solved for several right sides at once."""


def solvers_for(space: Space, task: Task) -> list[Settings]:
    """Where MUMPS comes last, it is tried once more, with far more room for pivoting."""
    named = _named_by_user(space, task)
    solvers = [named] if named else _chosen(space, task)
    if "mat_mumps_icntl_14" in solvers[-1]:
        solvers.append(solvers[-1] | {"mat_mumps_icntl_14": _MUMPS_ROOM[1]})
    return solvers


def _chosen(space: Space, task: Task) -> list[Settings]:
    dim, species = space.domain.dim, task.per_node
    # Multigrid is slow on thin layers of cells, and a factorisation nearly as quick as in 2D.
    most = MOST_DIRECT[2 if space.domain.has_layers else dim]
    solvers = (_iterative if space.dofs > most else _factorisations)(space, task)
    is_large = species >= MANY_SPECIES and space.dofs >= _LEAST_BY_SPECIES and dim > 1
    if is_large and space.dofs / species <= MOST_DIRECT[dim]:
        solvers.insert(0, _by_species(species, _factorisation(space, task)))
    return solvers


def given_options() -> dict[str, str]:
    """The user's options for PETSc, whose names ignore case."""
    return {name.lower(): value for name, value in PETSc.Options().getAll().items()}


def is_users_choice() -> bool:
    """Whether any of PETSc's options bears on the choice. Short cuts might then not suit it."""
    return any(name.startswith(("pc_", "ksp_type")) for name in given_options())


def matrix_kind(space: Space) -> str | None:
    """PETSc's own LU is half as fast again on a system's blocks, but multigrid cannot take them."""
    is_native = space.comm.size == 1 and space.domain.dim == 2 and space.dofs <= MOST_DIRECT[2]
    return (
        "baij"
        if 1 < space.species == len(space.names) and is_native and not is_users_choice()
        else None
    )


def _named_by_user(space: Space, task: Task) -> Settings | None:
    options = PETSc.Options()
    preconditioner = options.getString("pc_type", "")
    if options.hasName("pc_factor_mat_solver_type"):
        return _direct(task)
    if preconditioner in ("lu", "cholesky"):
        return _factorisation(space, task)
    return _krylov(preconditioner, symmetric=False) if preconditioner else None


def _factorisations(space: Space, task: Task) -> list[Settings]:
    if space.comm.size > 1 or space.domain.dim == 3:
        return [_mumps(task)]
    # These back-substitute far faster than MUMPS; in 3D their factorisations lose.
    suits_cholmod = task.symmetric and task.by_columns and space.domain.dim == 2
    if suits_cholmod and PETSc.Sys.hasExternalPackage("cholmod"):
        return [_cholmod(task), _mumps(task)]
    return [_factorisation(space, task), _mumps(task)]


def _iterative(space: Space, task: Task) -> list[Settings]:
    solvers = [_multigrid(task), _schwarz()]
    if task.symmetric and task.is_mild and not is_users_choice():
        solvers.insert(0, _krylov("sor", symmetric=True) | {"ksp_max_it": 60})
    if space.dofs <= _MOST_LAST_RESORT or space.domain.dim < 3:
        solvers.append(_mumps(task))
    return solvers


def _direct(task: Task) -> Settings:
    # PETSc's test for a zero pivot is absolute, and so would depend on the units.
    kind = "cholesky" if task.symmetric else "lu"
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_zeropivot": 0}


def _factorisation(space: Space, task: Task) -> Settings:
    """PETSc's own, which takes only one rank."""
    if space.comm.size > 1:
        return _mumps(task)
    is_amd = PETSc.Sys.hasExternalPackage("amd")
    return _direct(task) | {"pc_factor_mat_ordering_type": "amd" if is_amd else "nd"}


def _cholmod(task: Task) -> Settings:
    """It takes four right sides for the price of two, but is slower for one."""
    return _direct(task) | {
        "pc_factor_mat_solver_type": "cholmod",
        "pc_factor_mat_ordering_type": "external",
        "mat_cholmod_factor": "simplicial",  # The other kind fails on an indefinite matrix.
        "mat_cholmod_print": 0,
    }


def _mumps(task: Task) -> Settings:
    return _direct(task) | {
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": _MUMPS_ROOM[0],
    }


def _krylov(preconditioner: str, symmetric: bool) -> Settings:
    settings: Settings = {"ksp_rtol": _LOOSE, "ksp_atol": 0, "ksp_max_it": 1000}
    given = given_options().keys()
    if not given & {"ksp_type", "ksp_pc_side", "ksp_norm_type"}:  # They must suit each other.
        # Under strong advection a preconditioner can blow up, and its own norm means nothing.
        settings["ksp_pc_side"] = "left" if symmetric else "right"
    by_cg = symmetric and not given & {"ksp_pc_side", "ksp_norm_type"}
    # Flexible CG: on very short steps multigrid finds no coarse level, and is not symmetric.
    flexible = {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_fcg_truncation_type": "standard"}
    return settings | (flexible if by_cg else {"ksp_type": "gmres"}) | {"pc_type": preconditioner}


def _by_species(count: int, each: Settings) -> Settings:
    """Gauss–Seidel over the species, which is exact if each feeds only later ones."""
    return _krylov("fieldsplit", symmetric=False) | {
        "ksp_type": "fgmres",
        "ksp_max_it": 2 * count,  # With more, one factorisation of them all is cheaper.
        **{f"fieldsplit_{name}": value for name, value in each.items()},
    }


def _multigrid(task: Task) -> Settings:
    return _krylov("hypre", task.symmetric) | {
        "ksp_max_it": 60,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_p_max": 4,
        # Cheap cycles: for a loose solve they are more than twice as fast as the default.
        "pc_hypre_boomeramg_agg_nl": 1,
        "pc_hypre_boomeramg_no_cf": 1,
        "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
        "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    }


def _schwarz() -> Settings:
    """Slower than multigrid, but it copes with strong advection."""
    return _krylov("asm", symmetric=False) | {
        "ksp_gmres_restart": 60,
        "sub_pc_factor_levels": 1,
        "sub_pc_factor_zeropivot": 0,
    }
