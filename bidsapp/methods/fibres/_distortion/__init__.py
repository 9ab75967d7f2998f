"""Step 4: estimate the susceptibility distortion from a pair, a field map or a T1w."""
