"""Scenario files: reading them, their keys and schemas, and the catalogue of models."""
