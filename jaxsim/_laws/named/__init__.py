"""Named laws: a file for each, or for a close family."""
