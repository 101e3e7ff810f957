"""Sampling methods: pure functions that take the key first."""
