"""Safe sets: sublevel sets, and the admissible set of a linear loop."""
