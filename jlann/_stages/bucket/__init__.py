"""Stage 2: which bucket a point goes to, and in which order a query visits the buckets.

`split` grows SimHash keys from leaned hyperplanes, `cluster` refines them with Lloyd rounds, and `route` orders the
buckets of both kinds of index, scoring fitted ones by their `centres`, which `planes` codes. Under ip, `bands` parts
long rows from short.
"""
