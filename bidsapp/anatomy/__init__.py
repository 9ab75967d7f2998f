"""What several methods and stages share about the brain's anatomy."""
