"""The HTML report of a run or a sweep, and its figures as files for a paper."""

from distkkf.study.report.run_page import write_run_report
from distkkf.study.report.sweep_page import write_sweep_report

__all__ = ["write_run_report", "write_sweep_report"]
