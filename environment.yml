name: fcn-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  # From the tested release up to the next that may break it.
  - python=3.12
  - fenics-dolfinx=0.11
  - openmpi>=5.0,<6
  - mpi4py>=4.1,<5
  - petsc4py>=3.25,<3.26
  - c-compiler>=2.0,<3
  - cffi>=2.1,<3
  - numpy>=2.5,<3
  - scipy>=1.18,<2
  - h5py>=3.16,<4
  - python-gmsh>=4.15,<5
  - meshio>=5.3,<6
  - python-calamine>=0.6,<0.7
  - pandas>=3.0,<4
  - lazy_loader>=0.4,<1
  - chardet>=7.4,<8
  - matplotlib-base>=3.11,<4
  - threadpoolctl>=3.7,<4
  - psutil>=7.2,<8
  - pip>=26,<27
  - setuptools>=84,<85
  - pytest>=9.1,<10
  - pytest-xdist>=3.8,<4
  - hypothesis>=6.130,<7
  - mpmath>=1.4,<2
  - xarray>=2025
  - openpyxl>=3.1,<4
  - ruff=0.16
  - mypy=1.20
variables:
  # Open MPI refuses more ranks than cores, and refuses root, unless it is told otherwise.
  # `micromamba activate` upper-cases the first name, which spoils it: see docs/installing.md.
  PRTE_MCA_rmaps_default_mapping_policy: ":oversubscribe"
  OMPI_ALLOW_RUN_AS_ROOT: "1"
  OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: "1"
