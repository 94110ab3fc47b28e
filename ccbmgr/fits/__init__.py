"""GBT FITS files: writing, recovery, reading and checking."""
