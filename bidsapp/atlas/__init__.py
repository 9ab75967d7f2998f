"""Private: the only code that knows where templates and atlases come from."""
