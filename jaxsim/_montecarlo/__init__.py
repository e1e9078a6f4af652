"""Importance sampling, rare events and point sets."""
