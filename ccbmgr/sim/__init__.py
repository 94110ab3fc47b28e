"""A CCB server in software, and a stand-in for the scan coordinator, for tests and practice.

Read `server.py` first. It puts the simulated hardware of `backend.py` behind real sockets.
"""
