"""Segments: the searchable forms that rows are built into. They know rows by number, and nothing of ids or locks.

protocol     what a collection asks of its `Rows` and its `Segment`
rows         dense or sparse vectors, and the choice of which segment to build from them
flat, buckets, inverted       the segments of vectors; `vector` is what they share
delta        the rows that are added to buckets after they were built
view, matches                 the rows that one search may return
"""
