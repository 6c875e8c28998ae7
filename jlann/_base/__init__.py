"""What every other part leans on: input checks, aligned memory, threads and progress bars."""
