"""The controller as it runs: the law's Program, and the Python shell round it and the update's."""
