"""Gets each scan to disk, and picks it up again after a restart.

Read `scan_run.py` first. It has the whole life of a scan's file, from arming to settling.
"""
