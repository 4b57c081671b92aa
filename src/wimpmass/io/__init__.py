"""Files in and out: analysis files, event lists, curves and results."""
