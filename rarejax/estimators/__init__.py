"""Methods that estimate a stationary mean, and the driver that picks and runs them."""
