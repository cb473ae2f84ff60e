"""Counts, intervals, the stop rule, results files, tables and plots. Free of TensorFlow."""
