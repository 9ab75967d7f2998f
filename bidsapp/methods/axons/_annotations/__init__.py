"""Step 1: find the scale bars and the lettering that were drawn into a micrograph."""
