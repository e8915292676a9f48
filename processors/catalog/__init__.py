"""The catalog's tables and their journal, entries, commands, events and predictions."""
