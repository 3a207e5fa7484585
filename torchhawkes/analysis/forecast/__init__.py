"""What comes next: forecasts, back-tests and final sizes."""
