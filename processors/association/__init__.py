"""Which observation came from which track."""
