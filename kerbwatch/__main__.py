import sys

from kerbwatch.cli.main import main

sys.exit(main())
