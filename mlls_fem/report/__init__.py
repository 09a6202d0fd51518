"""The HTML report of a result."""

from mlls_fem.report.page import write_report

__all__ = ["write_report"]
