"""The checks of the paper's assumptions. `claims.py` puts them together."""
