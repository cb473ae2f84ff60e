"""Pure tensor functions. The batch is always the last axis; see docs/extending.md."""
