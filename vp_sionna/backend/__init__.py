"""How TensorFlow and XLA run the algorithms. Nothing here knows about precoding."""
