"""Work off the GUI thread, and what a viewer remembers of it."""
