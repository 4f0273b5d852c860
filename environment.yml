name: fcn-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - openmpi
  - mpi4py
  - petsc4py
  - c-compiler
  - numpy
  - scipy
  - h5py
  - python-gmsh
  - matplotlib-base
  - threadpoolctl
  - psutil
  - pip
  - setuptools
  - pytest
  - pytest-xdist
  - mpmath
  - meshio
  - ruff
  - mypy
variables:
  # Open MPI refuses more ranks than cores, and refuses root, unless it is told otherwise.
  PRTE_MCA_rmaps_default_mapping_policy: ":oversubscribe"
  OMPI_ALLOW_RUN_AS_ROOT: "1"
  OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: "1"
