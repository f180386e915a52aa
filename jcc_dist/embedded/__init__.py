"""The C export: a controller for a microcontroller, with a certificate of its own.

A policy becomes a `Program`, which is compiled and simulated as it is. Start at export.py.
"""
