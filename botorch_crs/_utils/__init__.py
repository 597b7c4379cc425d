"""What every layer uses: argument checks, seeds, normal tails, batches, workers and tables."""
