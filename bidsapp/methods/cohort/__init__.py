"""Private: outliers and statistics across a study."""
