"""End-to-end Sionna models and channel sources."""
