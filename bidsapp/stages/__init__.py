"""Each stage in a folder of its own, and what a stage declares and is given."""
