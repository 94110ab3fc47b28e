"""Describes the CCB itself: its set-up, its cabling, its integrations and the plan of a scan.

Read `setup.py` first: it declares the hardware's parameters and works out the timing. Then read
`integrations.py`, which defines the record that every other package passes around.
"""
