from hypothesis import settings

from vp_sionna.quiet import quiet_tensorflow

quiet_tensorflow()
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
