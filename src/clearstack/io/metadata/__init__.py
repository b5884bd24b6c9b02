"""What headers say, in whichever container they stand."""
