import sys

from sb3_ramu.cli import main

sys.exit(main())
