"""A user's function or foreign law: wrapping it, probing it and finding its peaks."""
