"""Effects and spreads, from what each trial says of a measure."""
