"""`spread=`: one run on many processes or a cluster."""
