"""The daemon: its configuration, the manager, the calls that it answers, and start-up.

Read `manager.py` first. It connects the other packages, and `service.py` starts it.
"""
