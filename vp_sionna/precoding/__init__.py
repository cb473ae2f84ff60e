"""The steps of precoding as pure functions, free of Keras. Start to read at `pipeline.py`."""
