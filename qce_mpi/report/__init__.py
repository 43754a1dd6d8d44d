"""This package draws the figures of a report and writes its HTML page."""
