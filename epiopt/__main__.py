from epiopt.cli import main

raise SystemExit(main())
