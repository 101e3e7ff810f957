"""The table behind `from_density`. It sees arrays and callables only, and raises nothing."""
