"""Distributions from distributions: a file for each operator."""
