import os

# Tests run side by side, so each keeps to one thread. This must come before NumPy loads.
for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
