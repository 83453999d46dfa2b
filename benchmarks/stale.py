"""List the tables on the benchmarks page that the code as it stands did not make."""

import sys

from benchmarks import study

if __name__ == "__main__":
    if names := study.stale_tables():
        sys.exit(f"Made by other code: {', '.join(names)}.")
    print("Every table is from this code.")
