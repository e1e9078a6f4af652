"""The drawing engine: bits, standard variates, the table, the refill loop and shuffles."""
