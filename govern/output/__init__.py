"""Results, output folders, reports and their figures."""
