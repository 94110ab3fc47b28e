"""The read-only web page and the Prometheus metrics, which `ccbmgr web` serves.

This runs in a process of its own, as an ordinary client of the daemon, and needs the `web` extra.
Read `server` first. The page itself is in `static`, where `page.js` is the entry point.
"""
