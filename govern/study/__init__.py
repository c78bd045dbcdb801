"""Scenario files, results, reports and design studies."""
