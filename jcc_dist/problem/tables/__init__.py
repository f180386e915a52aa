"""Finite systems given as tables, and their readers."""
