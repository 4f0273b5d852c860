import os

# Set before NumPy and MPI load. Tests share the cores, and stay on one machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_btl", "self,sm")

import launching  # noqa: F401  It notes the environment before MPI adds to it.
