"""Rules that learn the activity of a nematic."""
