"""The named distributions, one family to a file. Private modules hold what several of them share.

A family gives only formulas; `base/builtin.py` says what each must compute. Throughout, u and v are
a cdf and an sf with u + v = 1, of which the smaller is exact.

Many formulas have two `where`s with one condition. The inner one gives the branch that is not taken
a harmless argument, since a NaN or an infinity in that branch would turn the gradient into NaN.
"""
