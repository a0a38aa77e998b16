"""Reading Epochs and what users give with them: channels, components and columns."""
