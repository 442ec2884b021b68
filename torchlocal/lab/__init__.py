"""A run on an apparatus, kept in a folder: what the `torchlocal` command does, for your scripts.

Nothing here prints or exits. Results come back as data, and bad input raises a `ValueError`.
"""

import lazy_loader

# Names load on first use, so that the command line can read `options` without torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
