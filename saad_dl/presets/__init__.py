"""`experiment=`: several runs and evaluations as one command."""
