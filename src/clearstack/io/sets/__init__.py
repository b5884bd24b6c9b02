"""Data sets in many files: which files belong together, and how."""
