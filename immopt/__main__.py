"""`python -m immopt` is the `immopt` command."""

from immopt.cli import main

raise SystemExit(main())
