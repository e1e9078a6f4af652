"""The numerical methods behind sums, products and compounds, and the table that they fill.

`driver.py` turns each operand into a table (`operands.py`) and calls a method of `results.py`. Two
operands go to `pairs.py`. For more, `lattice.py` has the outcomes with no or one continuous draw,
and `spectral.py` those with several. `refine.py` interpolates their total, and `tabulated.py` reads it.
"""
