"""Sweeps and tuning, with their workers and the journal that lets a sweep resume."""
