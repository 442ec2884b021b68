"""Overdamped particles in a driven potential: as a mean, a density or an ensemble."""
