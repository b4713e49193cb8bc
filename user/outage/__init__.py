"""What a user can still have while the server is away."""
