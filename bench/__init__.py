"""Benchmarks: each module with a `main` runs as `python -m bench.NAME` and prints a Markdown table."""

import os

# Some machines pin OpenBLAS to old kernels, which slows the peers. It reads these when numpy is first imported.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)
