import os

# Tests start MPI jobs on few cores; BLAS threads would only fight with the ranks.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
