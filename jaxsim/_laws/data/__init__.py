"""Distributions from tables, histograms, grids and samples."""
