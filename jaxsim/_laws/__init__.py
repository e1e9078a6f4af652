"""Distributions. Imports point from `derived` to `data`, `named` and `protocol`, in that order."""
