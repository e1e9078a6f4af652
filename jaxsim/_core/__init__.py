"""The sampling engine: random bits, standard variates, the cumulative table, the rejection loop and
shuffles.
"""
