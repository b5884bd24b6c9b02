"""Choosing settings from the data: held-out voxels, crops, trials and searches. Every method shares them."""
