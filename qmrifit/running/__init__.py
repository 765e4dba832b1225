"""Executes jobs: on threads within a job, and on processes or a cluster across participants."""
