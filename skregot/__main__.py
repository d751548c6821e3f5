"""``python -m skregot``."""

from skregot._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
