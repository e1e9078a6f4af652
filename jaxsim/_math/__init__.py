"""Special functions, their inverses, and searches."""
