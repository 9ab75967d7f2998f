"""Step 1: check the gradient table, and choose the model that it can bear."""
