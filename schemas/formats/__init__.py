"""Readers and writers that turn files into messages and back."""
