"""Step 6: label the ventricles, the nuclei and the brain's larger parts."""
