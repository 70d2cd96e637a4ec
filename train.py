"""The same as `dswtorch train`; see `python train.py --help`."""

from dswtorch.cli.train import main

if __name__ == "__main__":
    main()
