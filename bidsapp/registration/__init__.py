"""Private: the one registration engine. Transforms map fixed points to moving points."""
