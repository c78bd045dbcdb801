"""Feedback laws that suit any plant."""
