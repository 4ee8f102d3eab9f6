"""The shared evaluator, and what it can compare besides runs."""
