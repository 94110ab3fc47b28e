"""Checks the integrations for faults, and works out the quick look and the live Tsys from them.

The daemon, `inspect` and `verify` all use these checks, so they agree. Read `checks.py` first.
"""
