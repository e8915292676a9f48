"""Gaussian mixtures and the unscented filter."""
