"""Learning block by block: the heads, the cuts in autograd's graph, and the loss's scale."""
