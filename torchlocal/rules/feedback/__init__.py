"""Feedback within a trial, and learning from what it had to do."""
