"""Rows that come out of an index: one of faiss, or a file that `jlann export` wrote."""
