"""Private: figures and HTML pages, returned as bytes and text."""
