"""The `ccbmgr` program, with a module for each command or group of commands.

Read `main` first: it lists the commands and the modules that hold them. `options` has the options
that they share, `phrases` words the status, `show` prints it, and `encoding` makes any output safe.
"""
