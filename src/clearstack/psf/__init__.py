"""Point spread functions: modelled, measured, and distilled from beads."""
