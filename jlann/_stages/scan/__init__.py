"""Stage 3: estimate distances from sign codes, 32 points at a time."""
