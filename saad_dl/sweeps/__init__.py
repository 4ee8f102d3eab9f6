"""`sweep=`: searching for settings without seeing test data."""
