"""Runs: the plan, its resumable jobs, the run folder, and where jobs run and log."""
