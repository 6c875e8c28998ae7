"""Search without the stages: one query against all `rows`, or many queries through the `sieve`."""
