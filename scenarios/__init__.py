"""Simulated skies and sensors, and the experiments of the papers."""
