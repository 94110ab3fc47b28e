"""Talks to the CCB server, over TCP and through its serial console.

Read `codec.py` first: it defines the messages and their bytes. `driver.py` connects and reconnects,
`session.py` runs one connection, and `console.py` reads the serial port.
"""
