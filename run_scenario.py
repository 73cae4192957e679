"""`python run_scenario.py ARGS` is `estimesh run ARGS`."""

import sys

from estimesh.lab.cli import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))
