"""Skyledger beside its peers."""
