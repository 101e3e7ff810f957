"""`python -m jaxsample.selftest` checks the library on whichever device JAX finds."""
