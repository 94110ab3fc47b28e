"""The `ccbmgr` program."""
