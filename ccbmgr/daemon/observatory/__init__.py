"""Connects the manager to the observatory: it follows the scan coordinator and publishes values.

Read `following.py` first. This package needs the `ygor` extra, so the daemon imports it only when
the configuration has a `[ygor]` section.
"""
