"""What a test returns: copies, results, reports, diagnostics, plots and files."""
