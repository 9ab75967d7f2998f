"""Compiled kernels, their cache, threads and the machine's limits."""
