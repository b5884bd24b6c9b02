"""Files to `Stack` and back, with a module for each format."""
