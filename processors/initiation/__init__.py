"""First orbits from observations that no track explains."""
