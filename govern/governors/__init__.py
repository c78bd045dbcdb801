"""Governors: one module for each kind, all on the interface in `base`."""
