"""Which linear solver to use, and what to fall back on. PETSc's own options win."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..errors import SolveError
from ..forms.space import Space
from .failures import OUT_OF_MEMORY, Failure, Unsolved, petsc_errors

# The most unknowns at which a factorisation beats multigrid, by the mesh's dimension.
MOST_DIRECT = {1: float("inf"), 2: 100_000, 3: 6_000}
# From so many species on, and so many unknowns, it pays to store and solve them one by one.
MANY_SPECIES, _LEAST_BY_SPECIES = 4, 4_000

# What Krylov's methods leave is removed by Newton's next iteration. A sweep over the stages gains
# only about a factor of 10, so its solves may be rougher still.
_LOOSE, _ROUGH = 1e-3, 3e-2
_MOST_LAST_RESORT = 300_000  # Unknowns in 3D, beyond which a factorisation takes hours.
_LEAST_GAIN = 0.9  # A solve that leaves more of the residual than this has failed.
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13, -19)  # Its codes for a failed allocation.

type _Settings = dict[str, object]


def is_users_choice() -> bool:
    """Whether PETSc's options say how to solve."""
    return any(name.startswith(("pc_", "ksp_type")) for name in PETSc.Options().getAll())


def matrix_kind(space: Space) -> str | None:
    """PETSc's own LU is half as fast again on a system's blocks, but multigrid cannot take them."""
    is_native = space.comm.size == 1 and space.domain.dim == 2 and space.dofs <= MOST_DIRECT[2]
    return "baij" if len(space.names) > 1 and is_native and not is_users_choice() else None


class LinearSolver:
    def __init__(self, matrix: PETSc.Mat, space: Space, symmetric: bool):
        self.ksp, self._matrix = PETSc.KSP().create(space.comm), matrix
        self._symmetric, self._ranks, self.iterations = symmetric, space.comm.size, 0
        self._space, self._dim, self._by_columns = space, space.domain.dim, False
        self._ladder = self._chosen() or self._usual()
        """The solvers to try, from the quickest to the most robust."""
        self._rough = None if PETSc.Options().hasName("ksp_rtol") else _ROUGH
        self._take(0)

    def expect_columns(self) -> None:
        """Choose anew, for solves with several right sides at once."""
        if not self._by_columns:
            self._by_columns = True
            self._ladder = self._chosen() or self._usual()
            self._take(0)

    @contextmanager
    def roughly(self) -> Iterator[None]:
        usual = self.ksp.rtol
        self.ksp.setTolerances(self._rough)
        try:
            yield
        finally:
            self.ksp.setTolerances(usual)

    def solve(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        """By the first solver that can. Raises `Unsolved`."""
        right_side.stateIncrease()  # It was written through an array.
        while not self._succeeds(self.ksp.solve, right_side, solution):
            if not math.isfinite(right_side.norm()):
                raise Unsolved(Failure.NOT_FINITE)
            if not self.strengthen():
                raise Unsolved(Failure.LINEAR_SOLVER)

    def solves_columns(self, given: PETSc.Mat, found: PETSc.Mat) -> bool:
        """Whether the present solver has done so."""
        self.iterations += given.getSize()[1] - 1
        return self._succeeds(self._solve_columns, given, found)

    def _solve_columns(self, given: PETSc.Mat, found: PETSc.Mat) -> None:
        """Not with a failed factorisation: MUMPS would then forget why it had failed."""
        (pc := self.ksp.getPC()).setUp()
        if pc.getFailedReason():
            raise Unsolved(Failure.LINEAR_SOLVER)
        self.ksp.matSolve(given, found)

    def _succeeds[T](self, solve: Callable[[T, T], None], right_side: T, solution: T) -> bool:
        try:
            with petsc_errors(self._ranks):
                self.set_up()
                solve(right_side, solution)
        except Unsolved:
            return False
        return not self.has_failed()

    def has_failed(self) -> bool:
        """Whether the last solve has. Ask once for each solve, as this also counts its work."""
        ksp = self.ksp
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            if self._is_out_of_memory():
                raise SolveError(OUT_OF_MEMORY)
            return True
        if self._trusted:
            return False
        residual = ksp.getRhs().duplicate()
        self._matrix.mult(ksp.getSolution(), residual)
        residual.axpy(-1, ksp.getRhs())
        failed = not residual.norm() <= _LEAST_GAIN * ksp.getRhs().norm()
        residual.destroy()
        return failed

    def _is_out_of_memory(self) -> bool:
        pc = self.ksp.getPC()
        if pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY:
            return True
        by_mumps = self.is_direct and pc.getFactorSolverType() == "mumps"
        return by_mumps and pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_OUT_OF_MEMORY

    def describe(self) -> str:
        return f"{self.ksp.getType()} + {self.ksp.getPC().getType()}"

    def strengthen(self) -> bool:
        """Take the next, more robust solver. If none is left the matrix was at fault, not the
        solvers, and the next one gets the first solver again.
        """
        self._take((self._rung + 1) % len(self._ladder))
        return self._rung > 0

    def _take(self, rung: int) -> None:
        self._rung, self._settings = rung, self._ladder[rung]
        self.ksp.reset()  # A factorisation that has failed would stay so.
        self.ksp.getPC().setType("none")
        self._with_settings(self.ksp.setFromOptions)
        self._set_up = False
        self.is_direct = self.ksp.getPC().getType() in ("lu", "cholesky")
        self.is_one_solve = self.is_direct and self.ksp.getType() == "preonly"
        # GMRES and its kin may report a falling residual while the true one stays.
        self._trusted = self.ksp.getType() in ("preonly", "cg", "fcg")

    def set_up(self) -> None:
        """Finish the first set-up now: inner solvers read their options only then."""
        if not self._set_up:
            self.ksp.setOperators(self._matrix)
            self._with_settings(lambda: (self.ksp.setUp(), self.ksp.getPC().setUpOnBlocks()))
            self._set_up = True

    def _with_settings(self, action: Callable[[], object]) -> None:
        """Lend our settings to PETSc's global options, where the user has set none."""
        options = PETSc.Options()
        lent = self._settings.keys() - options.getAll().keys()
        try:
            for name in lent:
                options[name] = self._settings[name]
            action()
        finally:
            for name in lent:
                del options[name]

    def _chosen(self) -> list[_Settings]:
        options = PETSc.Options()
        preconditioner = options.getString("pc_type", "")
        if options.hasName("pc_factor_mat_solver_type"):
            return [self._direct()]
        if preconditioner in ("lu", "cholesky"):
            return [self._mumps() if self._ranks > 1 else self._native()]
        return [self._krylov(preconditioner, symmetric=False)] if preconditioner else []

    def _usual(self) -> list[_Settings]:
        space = self._space
        ladder, dim, species = [self._mumps()], self._dim, len(space.names)
        if space.dofs > MOST_DIRECT[dim]:
            last_resort = ladder if space.dofs <= _MOST_LAST_RESORT or dim < 3 else []
            ladder = [self._multigrid(), self._schwarz(), *last_resort]
        elif self._ranks == 1 and self._has_cholmod() and (dim == 3 or self._by_columns):
            ladder.insert(0, self._cholmod())
        elif self._ranks == 1 and dim < 3:
            # It back-substitutes far faster than MUMPS; in 3D its factorisation loses.
            ladder.insert(0, self._native())
        is_large = species >= MANY_SPECIES and space.dofs >= _LEAST_BY_SPECIES and dim > 1
        if is_large and space.dofs / species <= MOST_DIRECT[dim]:
            each = self._mumps() if self._ranks > 1 else self._native()
            ladder.insert(0, self._by_species(species, each))
        return ladder

    def _direct(self) -> _Settings:
        # PETSc's test for a zero pivot is absolute, and so would depend on the units.
        kind = "cholesky" if self._symmetric else "lu"
        return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_zeropivot": 0}

    def _native(self) -> _Settings:
        # On a line, dissection lets the processor work on many rows at once.
        is_amd = self._dim > 1 and PETSc.Sys.hasExternalPackage("amd")
        return self._direct() | {"pc_factor_mat_ordering_type": "amd" if is_amd else "nd"}

    def _has_cholmod(self) -> bool:
        return self._symmetric and self._dim > 1 and PETSc.Sys.hasExternalPackage("cholmod")

    def _cholmod(self) -> _Settings:
        """In 2D its simplicial factors take four right sides for the price of two, but are slower
        for one. In 3D the factorisation counts; it fails on an indefinite matrix, which
        is then left to MUMPS.
        """
        return self._direct() | {
            "pc_factor_mat_solver_type": "cholmod",
            "pc_factor_mat_ordering_type": "external",
            "mat_cholmod_factor": "simplicial" if self._dim == 2 else "supernodal",
            "mat_cholmod_print": 0,
        }

    def _mumps(self) -> _Settings:
        # Room for the fill that pivoting adds.
        return self._direct() | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}

    def _krylov(self, preconditioner: str, symmetric: bool) -> _Settings:
        settings: _Settings = {"ksp_rtol": _LOOSE, "ksp_atol": 0, "ksp_max_it": 1000}
        given = PETSc.Options().getAll().keys()
        if not given & {"ksp_type", "ksp_pc_side", "ksp_norm_type"}:  # They must suit each other.
            # Under strong advection a preconditioner can blow up, and its own norm means nothing.
            settings["ksp_pc_side"] = "left" if symmetric else "right"
        by_cg = symmetric and not given & {"ksp_pc_side", "ksp_norm_type"}
        # Flexible CG: on very short steps multigrid finds no coarse level, and is not symmetric.
        flexible = {"ksp_type": "fcg", "ksp_fcg_mmax": 1, "ksp_fcg_truncation_type": "standard"}
        return (
            settings | (flexible if by_cg else {"ksp_type": "gmres"}) | {"pc_type": preconditioner}
        )

    def _by_species(self, count: int, each: _Settings) -> _Settings:
        """Gauss–Seidel over the species, which is exact if each feeds only later ones."""
        return self._krylov("fieldsplit", symmetric=False) | {
            "ksp_type": "fgmres",
            "ksp_max_it": 2 * count,  # With more, one factorisation of them all is cheaper.
            **{f"fieldsplit_{name}": value for name, value in each.items()},
        }

    def _multigrid(self) -> _Settings:
        return self._krylov("hypre", self._symmetric) | {
            "ksp_max_it": 60,
            "pc_hypre_boomeramg_coarsen_type": "HMIS",
            "pc_hypre_boomeramg_interp_type": "ext+i",
            "pc_hypre_boomeramg_P_max": 4,
            # Cheap cycles: for a loose solve they are more than twice as fast as the default.
            "pc_hypre_boomeramg_agg_nl": 1,
            "pc_hypre_boomeramg_no_CF": 1,
            "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
            "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
        }

    def _schwarz(self) -> _Settings:
        """Slower than multigrid, but it copes with strong advection."""
        return self._krylov("asm", symmetric=False) | {
            "ksp_gmres_restart": 60,
            "sub_pc_factor_levels": 1,
            "sub_pc_factor_zeropivot": 0,
        }
