"""From predictions to scores, smoothing and statistics."""
