"""The lasting history of scans, outages and messages, and the report that is made from it.

Read `entries` first: it is the format. `store` keeps the entries in files, `matching` pairs our
recordings with the telescope's scans, `outcome` judges each scan, and `report` puts a period's
together. The daemon writes the history through `ccbmgr.daemon.recording.history_keeper`.
"""
