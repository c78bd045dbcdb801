"""The parts of a run's report that show what its governor did."""
