"""An index in shards, built and searched on a Dask cluster. docs/distributed.md is the manual."""

from jlann.distributed._index import ShardedIndex

__all__ = ["ShardedIndex"]
