"""`python -m jplo`."""

from jplo._cli.main import main

raise SystemExit(main())
