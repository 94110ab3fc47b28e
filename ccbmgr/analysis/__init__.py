"""Works out numbers from a recorded scan: levels, noise, system temperature and calibrated data.

Read `ccb_scan` first. It joins a CCB file to its IF file and cal file, and the rest builds on it.
The public functions are in `scan_rows` (read_scan), `kelvin` (calibrate), `summary` (summarize),
`nod` (fit_nod) and `noise` (measure_noise). `export` writes calibrated data as a table.
"""
