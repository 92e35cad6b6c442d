"""``python -m datalogd``."""

from datalogd.cli import main

raise SystemExit(main())
