"""The same as `dswtorch evaluate`; see `python evaluate.py --help`."""

from dswtorch.cli.evaluate import main

if __name__ == "__main__":
    main()
