"""Special functions that stay accurate in both tails."""
