"""Reading a user's tables, in their one meaning or not at all."""
