"""A recipe applied to a stack: channels, time points, tiles and batches."""
