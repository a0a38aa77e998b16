"""Converters between our classes and the records of a file, which ``_files/schema.py`` lists.

Each ``x_record`` function turns an object into plain data, and ``read_x`` turns that back.
"""
