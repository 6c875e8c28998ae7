"""Segments: the searchable forms that rows are built into. They know rows by number, and nothing of ids or locks.

protocol   what a collection asks of its `Rows` and its `Segment`, and the `View` of the rows that a search may return
request    how many neighbours are wanted, and how hard to try
rows       dense or sparse vectors, and the choice of which segment to build from them
vector     what the segments of vectors share; they are `flat`, `inverted` and `buckets`
delta      the rows that are added to buckets after they were built
planning   the choice between links, buckets and exact search
matches    the rows of a view that pass a filter; `skipping` is for those that one query of a batch leaves out
"""
