"""`Distribution`, its hooks, and what is worked out from them."""
