"""The symbolic description of a closed loop."""
