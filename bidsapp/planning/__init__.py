"""Which scans and stages a run takes, and which stored results still hold."""
