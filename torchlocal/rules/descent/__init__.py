"""Learners that are local in time: they step along a direction that is read off one trial."""
