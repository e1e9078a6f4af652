"""A user's function or foreign distribution: wrapping it, probing it and finding its peaks."""
