"""The `skyledger` command."""
