"""The GBT's files: their formats, writing and reading them, and recovering them after a crash.

Read `ccb_format` first, and then `ccb_writer` and `ccb_reader`. `data_folder` decides where a
scan's files go, and `project_folder` finds them again.
"""
