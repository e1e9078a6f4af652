"""The estimators of a mean's gradient, one in each file, and the check on their result."""
