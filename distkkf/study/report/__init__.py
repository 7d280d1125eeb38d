"""The HTML report, and its figures as files for a paper."""

from distkkf.study.report.run_page import write_run_report

__all__ = ["write_run_report"]
