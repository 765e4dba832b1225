import sys

from qmrifit.cli.arguments import main

sys.exit(main())
