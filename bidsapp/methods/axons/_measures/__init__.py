"""Step 4: measure the traces' length, branching and distribution."""
