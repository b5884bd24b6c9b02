"""Image metrics and simulated specimens."""
