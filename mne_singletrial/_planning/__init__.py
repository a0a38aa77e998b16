"""What is settled before a method runs: channels, clean trials, band, components and noise."""
