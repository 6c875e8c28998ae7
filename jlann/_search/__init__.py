"""Questions to one state of an index, by ids.

searcher     the protocol that every face asks, and its answer from one snapshot
shortcut     the fast path for one plain query
contents     all its rows, as the input of another index
subset       allow= and exclude=
query        a page of whole rows; `ranking` puts them in order, by the steps of a `ranker`
groups, radius, graph, evaluation, explanation      what is built on searches for the k nearest
"""
