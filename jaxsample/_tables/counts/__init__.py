"""The table behind `from_pmf`: a mass function on the whole range of an integer dtype.

`bins.py` cuts that range into a fixed number of bins, and gives each its mass and its error.
`build.py` finds the mode, lays the bins around it, evaluates the function, and adds up the errors.
"""
