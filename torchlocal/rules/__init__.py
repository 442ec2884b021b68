"""Learning rules for physical systems, and the optimizer machinery under all rules."""
