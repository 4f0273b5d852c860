"""Time discretisation on plain arrays: no DOLFINx, PETSc or MPI."""
