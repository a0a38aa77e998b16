"""From posteriors to what users read: columns, flags, summaries and effects."""
