"""What to observe next: passes, their priority, and a schedule. It only reads the catalog."""
