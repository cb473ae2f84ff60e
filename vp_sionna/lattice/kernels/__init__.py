"""The forms in which XLA runs the algorithms. Each is tested against the plain one."""
