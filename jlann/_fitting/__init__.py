"""Building the stages from rows: reading them in, choosing sizes, clustering and encoding."""

# numpy would import these at first use, on a merge's thread: see `jlann._base.forks`.
import numpy.ma
import numpy.random  # noqa: F401
