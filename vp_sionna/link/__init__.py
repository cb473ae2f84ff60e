"""End-to-end Sionna models."""
