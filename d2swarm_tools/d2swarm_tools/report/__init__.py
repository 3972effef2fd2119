"""What users see of a run: tables in the terminal, and report.html."""
