"""The table behind `from_density` in one dimension."""
