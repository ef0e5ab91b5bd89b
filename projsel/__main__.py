from projsel.cli import main

raise SystemExit(main())
