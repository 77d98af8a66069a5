"""What sort of message one is: its type, its dialect, and whether it is signed.

A node sends thousands of messages in a few forms. Equal forms are one object, so a change of form
shows by identity, and what follows from a form need be worked out only once.
"""

from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

from etxd.capture.reading.schema import MESSAGES
from etxd.protocol.wire.messages import Ack, Dialect, Probe, RouteError

UNKNOWN = "unknown"
HELLO = "HELLO"
OWN_DIALECT = "etxd"
RFC, PAPER = Dialect.RFC.value, Dialect.PAPER.value
TYPE_NAMES = (*(schema.name for schema in MESSAGES.values()), HELLO, UNKNOWN)
# RERR and RREP-ACK are the RFC's, whoever sends them.
_DIALECTS = {RouteError.TYPE: RFC, Ack.TYPE: RFC, Probe.TYPE: PAPER}


class Authentication(Enum):
    NONE = "none"
    UNCHECKED = "unchecked"  # it carries a code, and no key was given
    VALID = "valid"
    INVALID = "invalid"
    MISSING = "missing"  # a key was given, and it carries no code


@dataclass(frozen=True, slots=True, eq=False)
class Form:
    type: str
    label: str  # the type, except that a HELLO is told from other replies
    dialect: str | None = None  # whose layout this is, if that shows
    authentication: Authentication | None = None  # None if that does not show
    key_position: int | None = None
    error: str = ""  # why it does not decode


_shared = lru_cache(maxsize=None)(Form)


def form_of(
    message_type: int, has_etx: bool | None, is_hello: bool, authentication: Authentication | None
) -> Form:
    """`has_etx` is None if the message was cut before its ETX."""
    schema, dialect = MESSAGES[message_type], _DIALECTS.get(message_type, OWN_DIALECT)
    shown = {True: PAPER, False: RFC, None: None}[has_etx] if schema.layout.has_etx else dialect
    return _shared(schema.name, HELLO if is_hello else schema.name, shown, authentication, None)


def checked(form: Form, verdict: Authentication, key_position: int | None = None) -> Form:
    return _shared(form.type, form.label, form.dialect, verdict, key_position)
