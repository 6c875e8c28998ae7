"""Studies: each measures one thing, runs as `python -m bench.studies.NAME` and prints Markdown tables."""
