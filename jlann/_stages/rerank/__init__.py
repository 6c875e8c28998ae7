"""Stage 4: exact distances for the candidates that the scan could not rule out."""
