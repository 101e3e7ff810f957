"""The table behind `from_density` in two and three dimensions: a stack of slices.

A *slice* is the distribution of the later coordinates when the earlier ones are held fixed, with
its mass. The table is recursive, and each step has its own file.

1. `build.py` makes a slice. For the last coordinate that is a univariate table, cut into *pieces*
   across which the density is linear. For any other coordinate it is a *stack*: some values of that
   coordinate, the *nodes*, and at each node a slice of the remaining coordinates.
2. `nodes.py` chooses the nodes of a stack. It bisects intervals until each new slice agrees with
   what its two neighbours predicted, and that comparison also measures the error.
3. `table.py` stores a stack and looks things up in it. The masses of the slices, joined by straight
   lines, are the marginal density of the stack's coordinate. Between two nodes, the conditional of
   the later coordinates is a mixture of the two slices, each shifted and stretched to the location
   and scale that are interpolated there. The shift follows a thin or curved ridge, and the stretch
   a funnel or a boundary. Interpolating quantiles would do that too, but would put mass into a gap
   between modes, which the mixture leaves empty.
4. `derivatives.py` runs only if a derivative is asked for, since steps 1 to 3 take none. It builds
   every slice again at the same nodes, differentiably, and lets the nodes slide with any bound or
   jump that moves. `_tables/rosenblatt.py` then gives the draws their derivatives.

A draw picks a piece of the last coordinate from among all slices, by its probability, and then
works back to the first coordinate. It never has to invert a mixture.
"""
