"""`python -m bayescal`."""

from bayescal.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
