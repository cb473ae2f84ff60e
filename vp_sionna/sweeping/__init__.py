"""`vp.sweep`: the request, its plan, the schedule, the checkpoint and the pools that work."""
