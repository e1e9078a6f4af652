"""Laws from laws: a file for each operator."""
