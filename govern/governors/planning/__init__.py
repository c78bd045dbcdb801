"""Improve a plan of references by Newton steps. The supervisor tests what they propose."""
