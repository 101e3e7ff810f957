"""Elementary functions, floats, Gauss rules, roots, searches and look-ups."""
