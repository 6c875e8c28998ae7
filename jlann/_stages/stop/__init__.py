"""When to stop: each query judges by a `rule`, which calibration learns from the `trace` of sample queries."""
