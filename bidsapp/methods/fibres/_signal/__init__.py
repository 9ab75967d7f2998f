"""Step 2: choose the volumes, and mend their gain and dark slices by one model of the signal."""
