"""Step 5: fit tensors and orientation distributions, and find their peaks."""
