"""The numerical methods behind sums, products and compounds, and the table that they fill."""
