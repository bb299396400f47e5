"""What people see of a fit. It listens to events and never steers."""

# The driver logs a fit's events under these topics, and the dashboard's page reads them.
STATES, ITERATIONS = "dcvx", "dcvx-iterations"
SECONDS_BETWEEN_EVENTS = 0.5
