"""What goes into a run, the simulator, and what comes out."""
