"""The four stages, as data and kernels. They know rows by number, and nothing of ids, files or locks.

    vector ─► project ─► bucket ─► scan ─► rerank ─► k neighbours

`search` runs them in turn; `exact` is the search without them.
"""
