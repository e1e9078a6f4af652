"""How an estimate passes on a gradient."""
