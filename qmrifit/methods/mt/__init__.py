"""Magnetisation transfer, and the multi-parameter maps built on it."""
