"""Run `python train.py --help` for examples."""

from saad_dl.cli.train import main

if __name__ == "__main__":
    main()
