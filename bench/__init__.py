"""Benchmarks. The modules here compare jlann with its peers; those in `studies` each measure one thing about it."""

import os
from pathlib import Path

# Some machines pin OpenBLAS to old kernels, which slows the peers. It reads these when numpy is first imported.
for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
    os.environ.pop(_name, None)

__path__.append(str(Path(__file__).parent / "studies"))  # so that a study runs as `python -m bench.NAME`
