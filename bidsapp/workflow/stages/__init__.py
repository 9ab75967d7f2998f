"""One module per stage: read, call the method, write, fill the report."""
