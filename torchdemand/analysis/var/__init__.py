"""Effects on later periods."""
