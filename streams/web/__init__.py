"""HTTP routes, pages and metrics."""
