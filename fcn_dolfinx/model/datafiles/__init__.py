"""Measurements, as loggers, spreadsheets and people write them.

`cells` splits a file, `sheets` finds the table in it, and `records` finds its time and readings.
What could be read in two ways is refused. A plain table of numbers does not import pandas.
"""
