"""Feedback alignment for any `nn.Module`.

`attachment` wraps the model's forward in a `recorder`, which notes each operation as a step of
a `record`. The `sweep` then carries the output error down those steps by their `derivatives`,
and wherever one would read a weight it reads `feedback` instead.
"""
