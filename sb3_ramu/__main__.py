from sb3_ramu.cli import main

raise SystemExit(main())
