"""Tenure against three peers, and against its own targets for growth and memory. Run `python -m bench --help`."""
