"""A tube that holds every path that some bounds allow, for all time. Start at `program.py`."""
