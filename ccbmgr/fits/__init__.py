"""The FITS format itself, with no knowledge of what the files hold.

Read `stream` first: it writes a table that stays valid through a crash. It builds on `table` (rows
as bytes), `header` (cards, and the limits on their size) and `checksum`. `reading` opens any file.
"""
