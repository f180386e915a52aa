"""Files of measured disturbances: reading them, and testing what a certificate assumes of them.

build.py gives them to a problem, and is the place to start reading.
"""
