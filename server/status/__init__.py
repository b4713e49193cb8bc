"""What the server shows of itself: the status, the metrics and the dashboard."""
