"""Interval arithmetic, and the branch and bound that proves a claim with it."""
