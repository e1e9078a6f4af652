"""Laws from tables, histograms, grids and samples."""
