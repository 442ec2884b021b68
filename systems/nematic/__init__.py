"""The active nematic: its equations, their integrators, and its defects."""
