"""Distributions: immutable pytrees of arrays."""
