"""Stage 1: centre and scale a vector (`frame`), then apply the Johnson–Lindenstrauss `rotation`."""
