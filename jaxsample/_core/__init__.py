"""Machinery shared by every sampler. Nothing here is public."""
