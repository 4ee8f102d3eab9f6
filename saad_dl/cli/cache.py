"""`saad-cache`: show the cache of preprocessed signals, or clear it."""

import argparse
from datetime import datetime

from saad_dl.cli.console import program
from saad_dl.preprocessing.cache import entries, limit_bytes, prune
from saad_dl.storage import cache_dir


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(prog="saad-cache", description="Show the cache of preprocessed signals.")
    parser.add_argument("--clear", action="store_true", help="remove every array that no running job has open")
    arguments = parser.parse_args()
    with program():
        if arguments.clear:
            removed = prune(0)
            print(f"Removed {len(removed)} arrays, {sum(entry.n_bytes for entry in removed) / 1e9:.2f} GB.")
        found = entries()
        size = f"{sum(entry.n_bytes for entry in found) / 1e9:.2f} GB of at most {limit_bytes() / 1e9:g} GB"
        print(f"{cache_dir()} holds {len(found)} arrays, {size}.")
        if found:
            print(f"The least recently used dates from {datetime.fromtimestamp(found[0].used):%Y-%m-%d %H:%M}.")
        print("SAAD_CACHE_DIR moves the cache, and SAAD_CACHE_GB sets its limit.")


if __name__ == "__main__":
    main()
