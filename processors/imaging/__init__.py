"""Finding objects in pixels, after Murphy et al."""
