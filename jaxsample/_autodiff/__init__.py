"""Implicit derivatives, refused derivatives, and what draws cannot show: jumps and gaps."""
