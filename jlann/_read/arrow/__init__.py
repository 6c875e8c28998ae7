"""Tables that pyarrow reads: Parquet and Arrow files."""
