"""Studies: each measures one thing, runs as `python -m bench.NAME` and prints Markdown tables."""
