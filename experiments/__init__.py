"""One script for each figure of the paper, and for ours. Run them with `python -m experiments`."""
