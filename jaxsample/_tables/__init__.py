"""The tables behind `from_density`, `from_grid` and `from_pmf`.

- `univariate/` tabulates a density of one variable, and `multivariate/` one of two or three.
- `grid.py` interpolates values that are given on a grid.
- `rosenblatt.py` gives the draws from `multivariate/` and `grid.py` their derivatives.
- `counts/` tabulates a mass function on the integers.

This layer sees only arrays and callables. A table that fails says so in flags, and the
distributions in `distributions/custom/` turn those into messages.
"""
