"""Break-ups and deployments: filters with spawning, after Bryant, and the watches that run them."""
