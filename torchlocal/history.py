"""Where the pickles of version 0.1 look for `History`."""

from torchlocal.core.history import History as History
