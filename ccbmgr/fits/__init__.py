"""FITS itself: cards, tables, checksums, the streaming table, and opening a file."""
