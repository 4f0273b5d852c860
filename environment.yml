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
