"""The search of an image with no prior orbit."""
