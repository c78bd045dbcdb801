"""Where the reference should head now: the target, the nearest admissible one, a waypoint."""
