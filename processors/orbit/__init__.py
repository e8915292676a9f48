"""Time, reference frames, elements, motion models, and what a sensor would measure."""
