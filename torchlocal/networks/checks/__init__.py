"""Comparing the feedback with the weights, and the updates with autograd's."""
