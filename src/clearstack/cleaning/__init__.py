"""The faults of cameras and lamps: finding them in a volume, and taking them out of any part of it."""
