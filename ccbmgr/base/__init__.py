"""General utilities, which know nothing about the CCB.

Read `errors.py` first: every other package raises its errors. The other modules are independent
tools for text, time, TOML files, worker threads and safe disk writes.
"""
