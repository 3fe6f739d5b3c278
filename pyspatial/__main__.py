import sys

from pyspatial.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
