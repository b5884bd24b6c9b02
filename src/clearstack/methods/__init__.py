"""Restoration methods, and the one loop that drives them."""
