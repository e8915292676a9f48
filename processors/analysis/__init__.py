"""What the catalog says of a track, a sensor or a break-up, for a person. It only reads the catalog."""
