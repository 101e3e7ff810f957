"""Adaptive integration on the real line, for density tables and for expectations.

The line is cut into *cells*, which together are a *mesh*. A function is evaluated at the same few
*probes* in every cell, and a polynomial through those values shows how well the cell resolves it.
Cells that are not good enough are split, and this is repeated until none is left. The mesh has a
fixed number of *slots* for its cells, so that the whole loop can be compiled.

The refinement loop is shared by `_tables/univariate`, which follows a log density, and by
`integrate`, which follows a cdf and a function. Read its files in this order:

1. `cells.py` gives each cell a coordinate in which poles and power tails are straight lines, and
   integrates and inverts the density that a table keeps for a cell.
2. `mesh.py` stores the cells, places their probes, and carries out splits.
3. `assessment.py` measures how well a polynomial fits a cell, and finds a *break* in it, which is
   a jump, a kink or a spike.
4. `budget.py` decides which of the wanted splits get the spare slots.
5. `rounds.py` is the loop. Its caller supplies the rule that says what each cell needs.

An expectation E fn(X) takes these steps:

1. `expectation.py` turns a user's function, a moment or an entropy into an `Integrand`. The
   distribution is a `Measure` (`measure.py`), and the result is an `Integral` with an error
   estimate (`integral.py`).
2. For a distribution of counts, `summation.py` adds up the terms. Otherwise `integration.py` runs
   the remaining steps.
3. `quantile_mesh.py` lays the first cells between quantiles of X.
4. `stieltjes.py` integrates fn dF over each cell, and tells the loop which cells to split.
5. `mesh_ends.py` adds what lies beyond the outermost cells.
6. If a derivative is asked for, `breaks.py` moves the cells with the jumps and kinks of fn, so
   that autodiff through the finished mesh is right.

Two files deal with far tails and need no mesh. `tails.py` extrapolates an integrand beyond the last
point at which it can be computed, and `underflow.py` recovers the logarithm of a tail probability
that is too small for a float.
"""
