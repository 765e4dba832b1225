import sys

from qmrifit.cli import main

sys.exit(main())
