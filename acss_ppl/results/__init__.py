"""From copies to conclusions: p-values, statistics, diagnostics, results, plots and files."""
