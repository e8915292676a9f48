"""Measurement models, coverage, detection probability and sensor health."""
