"""A CCB server in software, with a signal model, faults and replay."""
