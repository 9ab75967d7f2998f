"""Step 2: remove the bias field, and bring the intensities to the tissue scale."""
