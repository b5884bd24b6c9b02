"""A module for each format, each with `read(path, scene) -> Source`."""
