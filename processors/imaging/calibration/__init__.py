"""An image's background, stars and astrometry."""
