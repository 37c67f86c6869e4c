import sys

from dwiatlas.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
