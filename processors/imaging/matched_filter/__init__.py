"""The search of an image with a bank of matched filters, primed by orbits."""
