"""The table behind `from_density` in one dimension.

Given an unnormalised log density on a range, the table approximates it by one polynomial in each of
a few hundred cells, and stores the mass on either side of every cell. That gives the density, both
tails, the quantile and the moments without another call of the user's function. The aim is a small
*u-error*, the largest |F(quantile(u)) - u|, where F is the true CDF.

Terms
    A *knot* is a bound, a breakpoint or zero: a place where the density may be singular.
    A *cell* is an interval with one polynomial, and the *mesh* is all the cells in order. A cell's
    coordinate t is linear in the log distance from its knot, in which a pole and a heavy tail are
    straight lines. `_quadrature/cells.py` has the formulas.
    A *power-law cell* reaches a knot or infinity, and its polynomial is such a straight line. It
    accounts for mass that lies closer to a pole, or further out, than any float.
    A *probe* is a point at which the density is called.
    A *slot* is room for one cell. Shapes are static, so unused slots are cells of no width.
    The *unit* is a power of two, mostly 1. The table is of x / unit, so that the probes reach mass
    at the very ends of the dtype's range.

The algorithm, which `build.tabulate` runs
    1. `first_mesh.scan_arms` probes at every distance from every knot. That shows the scale of the
       mass, the stretches over which the density varies, its poles, and where it ends.
    2. `ends.beyond_ends` asks, of a tail that ends abruptly, whether the user meant it to or the
       formula left the range of the floats. In the second case a power law is continued.
    3. `first_mesh.first_mesh` lays geometrically growing cells over those stretches.
    4. `refinement.refine` probes every cell, estimates its error and splits it if need be, round
       after round, until no cell needs a split or no slot is left.
    5. `fitting.fit_table` fits the polynomials to the last round's probes, and normalises them. The
       result is a `table.DensityTable`.
    6. `audit.audit` adds up the u-error, and looks for NaN, divergence and overflow. If the table
       was too small, an eager call goes back to step 3 with more slots.

Only step 5 is differentiated. The mesh is frozen, except that its cells follow the knots and the
jumps that move with a parameter; `derivatives.py` arranges that.

Why not the usual adaptive scheme, which splits the worst cell and repeats? Under XLA, calling the
density on a whole mesh is cheap, while sorts, scatters and separate phases each cost kernels to
compile. So one loop judges all cells at once, and does the search for modes as well.
"""
