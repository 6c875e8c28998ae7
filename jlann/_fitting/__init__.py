"""Building the stages from rows: reading them in, choosing sizes, clustering and encoding."""
