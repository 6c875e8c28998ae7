"""Links between rows, for data whose neighbours are spread over too many buckets.

`graph` holds each row's links, and `follow` walks them from the rows that the scan found. `prune` chooses a row's links
from among its `candidates`.
"""
