"""What a search reads (the fitted `model`) and what it writes (each thread's `scratch`)."""
