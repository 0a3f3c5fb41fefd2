"""The report on a match probability: one HTML file that needs nothing else and prints well."""

from shoemodel.report.html.page import write_report

__all__ = ["write_report"]
