"""Whether a track is a real object."""
