"""The active nematic and its defects."""
