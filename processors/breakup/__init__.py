"""Break-ups and deployments: their detection, Bryant's filters with spawning, and lineage."""
