"""`estimate` and `sensitivity`: their points, their statistics and their gradients."""
