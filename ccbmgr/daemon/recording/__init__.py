"""Gets each scan to disk, and picks it up again after a restart.

Read `scan_lifecycle.py` first. It opens a scan's file, saves the scan and announces its end.
"""
