"""Where channels come from: correlated fading and users' files."""
