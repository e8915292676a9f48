"""What an operator puts right: entries, merges, and observations that should not have counted."""
