"""The figures of `ccbmgr plot`. This is the only package that imports matplotlib.

Read `figure` first. It chooses what to draw, and each `*_panels` module draws one kind of figure.
"""
