"""Sampling algorithms on arrays and callables, which the distributions and methods share."""
