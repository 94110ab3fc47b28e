"""Turns what the hardware does into messages for the operator.

Each module watches one thing: the data, the link, the server's own reports or its serial console.
Read `link.py` first, because it is the simplest.
"""
