"""The `ccbmgr` program, with a module for each command or group of commands.

Read `main` first: it lists the commands and the modules that hold them. `options` has the options
that they share, `show` prints tables and the status, and `encoding` makes any output safe.
"""
