"""Channel names as amplifiers write them, their kinds and their positions."""
