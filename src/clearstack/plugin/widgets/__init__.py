"""Plain Qt controls and plots, which know nothing of layers or runs."""
