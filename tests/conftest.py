import os

os.environ.setdefault("MPLBACKEND", "agg")
# Two test workers on two cores gain nothing from threads in BLAS.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
