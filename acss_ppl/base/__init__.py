"""What every room uses: arrays, errors, workers, progress, and the reader of columns."""
