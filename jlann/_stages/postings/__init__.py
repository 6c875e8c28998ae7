"""Inverted lists: exact search of sparse rows that reads only the query's columns, and not all of those.

`partition` makes the lists, `search` searches them, and `plan` keeps them up with a growing index.
"""
