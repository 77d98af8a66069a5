import sys

from etxd.cli import main

sys.exit(main())
