"""Adaptive integration: cells, the one refinement loop, far tails and expectations."""
