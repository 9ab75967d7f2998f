"""Step 3: extract the brain, and classify it into partial volumes of GM, WM and CSF."""
