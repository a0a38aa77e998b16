"""What all methods need to know of a response: its average, its peaks, effects on them."""
