"""Files that the server fetches from an HTTP origin when a user first asks for them."""
