"""Track maintenance: a scan's update, the sequential test, track-to-track association and docking."""
