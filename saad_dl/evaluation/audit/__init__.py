"""Checks of whether an accuracy is real: trial fingerprints, gaze and dependent scores. See docs/audit.md."""

from saad_dl.evaluation.audit.auditor import CHECKS, Audit, check_audit, run_audit

__all__ = ["CHECKS", "Audit", "check_audit", "run_audit"]
