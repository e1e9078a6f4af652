"""Named distributions: a file for each, or for a close family."""
