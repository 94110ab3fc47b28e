"""The lasting history of scans, messages and down time, and the report that is made from it.

Read `entries` first: it is the format. `store` keeps the entries in files, `outcome` judges a
scan, `period` reads the times that people type, and `report` puts these together. The daemon
writes the history through `ccbmgr.daemon.recording.history_keeper`.
"""
