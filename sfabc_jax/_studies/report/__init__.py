"""Self-contained HTML reports. Each `*_report` is `{relative file name: text}`, for UTF-8."""

from sfabc_jax._studies.report._competition import competition_report
from sfabc_jax._studies.report._reproduce import reproduce_report
from sfabc_jax._studies.report._sweep import sweep_report, sweep_text

__all__ = ["competition_report", "reproduce_report", "sweep_report", "sweep_text"]
