"""From `recall=` to search settings: sample queries, what is measured on them, and the table of results."""
