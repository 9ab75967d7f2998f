"""Private: the only code that touches users' files."""
