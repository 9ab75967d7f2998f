"""Private: the optimisers of registration. Transforms map fixed points to moving points."""
