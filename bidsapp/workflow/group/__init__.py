"""Private: the group level."""
