"""What all methods need to know of a response: its average, its latency and its measures."""
