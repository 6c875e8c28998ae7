"""Links between rows, for data whose neighbours are spread over too many buckets.

`graph` holds each row's links, and `follow` walks them from the rows that the scan found. `narrow` rows make each
step cheap, and `prune` chooses the links.
"""
