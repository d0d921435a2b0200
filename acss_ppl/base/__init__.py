"""What every subpackage uses: arrays, errors, workers, progress, and the reader of columns."""
