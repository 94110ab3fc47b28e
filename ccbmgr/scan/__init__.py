"""The logic of a scan: its states, its parameters and its counts. It does no I/O.

Read `machine.py` first. `account.py` holds all that is known about the scan under way.
"""
