"""Simulators of driven physical systems, and their observables."""

import lazy_loader

# Names load on first use, so that a bead need not wait for the nematic's compiler.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
