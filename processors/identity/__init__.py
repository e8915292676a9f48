"""Giving orbits their right names, by track-to-track association."""
