"""Step 5: register the brain to the template, and carry maps between the two."""
