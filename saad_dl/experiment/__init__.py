"""Runs: settings, resumable jobs, the run folder, evaluation, and using what was trained."""
