"""What people see of a fit. It listens to events and never steers."""
