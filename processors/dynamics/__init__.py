"""Motion models: SGP4, forces, the atmosphere, the integrator and process noise."""
