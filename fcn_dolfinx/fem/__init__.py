"""One step in space: DOLFINx and PETSc. Fields travel as arrays of shape (species, own nodes)."""
