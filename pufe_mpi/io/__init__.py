"""Input files, results, saved state and the log."""
