"""Keeps `python -m dswtorch.multitarget.learning`, a released command, working."""

from dswtorch.speakers.meetings.jpdaf.learning import main

if __name__ == "__main__":
    main()
