"""The stack of slices behind `from_density` in two and three dimensions."""
