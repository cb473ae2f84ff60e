"""BER sweeps: estimators, stop rule, results file, workers and plots."""
