"""Reading and checking what a user passes. Nothing here traces or runs."""
