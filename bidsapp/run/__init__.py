"""Private: what runs and when."""
