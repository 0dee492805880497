"""The loop: a job, its cycle, and when it stops."""
