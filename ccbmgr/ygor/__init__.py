"""Speaks to Ygor, the observatory's control system: following its scans and publishing to it.

Read `verdict.py` first for the rule that we follow scans by, or `messages.py` for the wire format.
"""
