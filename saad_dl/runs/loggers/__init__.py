"""`logger=`: W&B and TensorBoard."""
