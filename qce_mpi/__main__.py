import sys

from qce_mpi.cli.main import main

sys.exit(main())
