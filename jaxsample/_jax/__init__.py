"""Plumbing for JAX: arguments, failure, pytrees, staging, compiling, loops and sharding."""
