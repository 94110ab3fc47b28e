"""Checking files against GBT Software Project Note 4 and each device's own specification.

Read `devices` first: it states each device's rules as data, in the terms that `model` defines.
`checker` applies them to one file, and `project` compares the files of a folder with each other.
"""
