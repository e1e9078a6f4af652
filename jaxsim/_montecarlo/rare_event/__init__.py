"""`rare_event`: subset simulation, with two kinds of importance sampling as cross-checks."""
