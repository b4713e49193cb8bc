"""How a user gets an origin's response: from its catalogue, or else from the server."""
