"""Compilation, threads, and helpers for arrays, vectors and small matrices."""
