"""The file's container, and how a file is replaced and locked. Nothing here knows what an index is."""
