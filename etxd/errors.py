"""The one exception that reaches a user."""


class UserError(Exception):
    """Something the user can put right. The text is one line: the cause, then the remedy."""
