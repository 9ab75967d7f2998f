"""Accuracy and speed beside peers. Run with `make bench`."""
