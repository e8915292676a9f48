"""Time scales, reference frames and orbital elements."""
