"""Search without the stages: one query against all `rows`, or many queries through the `sieve`.

Packed rows have a `sweep` for one query, and `tiles` for many.
"""
