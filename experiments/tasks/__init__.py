"""What is tuned: test functions, tables of real runs, and jobs that really train."""
