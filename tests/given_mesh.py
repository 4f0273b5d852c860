"""`solve` and `march` on the mesh as given, for tests whose truth or tolerance is that mesh's."""

from functools import partial

import fcn_dolfinx

solve = partial(fcn_dolfinx.solve, mesh_tol=None)
march = partial(fcn_dolfinx.march, mesh_tol=None)
