"""Run `python evaluate.py --help` for examples."""

from saad_dl.cli.evaluate import main

if __name__ == "__main__":
    main()
