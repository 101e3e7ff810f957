"""Compile the samplers for a GPU and a TPU on a machine with neither: `make accelerators`."""
