"""The built-in statistics. Each file says when its check applies, and gives its size, advice and panel."""
