"""From tables to Histories: a reader for the layout of each source."""
