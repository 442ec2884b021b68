"""`python -m torchlocal`, the same as the `torchlocal` command."""

from torchlocal.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
