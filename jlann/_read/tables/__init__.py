"""The rules that all tables share, be they CSV, JSON, Parquet or data frames."""
