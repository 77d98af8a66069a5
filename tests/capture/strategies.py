"""Random messages of every type, drawn from the codec's own layouts."""

from hypothesis import strategies as st

from etxd.capture.reading.schema import KNOWN_EXTENSIONS, MESSAGES, Kind
from etxd.protocol.numbers import INFINITY, LARGEST_COST
from etxd.protocol.wire.extensions import PADDING_TYPE, Opaque

NOT_VALUES = (Kind.FLAGS, Kind.COUNT, Kind.RESERVED)


def value(field):
    if field.kind is Kind.BOOLEAN:
        return st.booleans()
    if field.kind in (Kind.BYTES, Kind.ADDRESS6):
        return st.binary(min_size=field.size, max_size=field.size)
    return st.integers(0, 31 if field.name == "prefix_size" else 256**field.size - 1)


def values(fields):
    return {field.name: value(field) for field in fields if field.kind not in NOT_VALUES}


extension_of_each_kind = [
    st.builds(each.extension, **values(each.fields)) for each in KNOWN_EXTENSIONS.values()
]
extensions = st.one_of(
    *extension_of_each_kind,
    st.builds(Opaque, st.sampled_from([PADDING_TYPE, 100, 127]), st.binary(max_size=12)),
)


def messages_of(schema):
    layout = schema.layout
    parts = values(schema.fields) | dict.fromkeys(layout.flags, st.booleans())
    if layout.entries:
        entry = st.tuples(*map(value, schema.columns))
        parts[layout.entries] = st.lists(entry, min_size=schema.name == "RERR", max_size=4).map(
            tuple
        )
    if layout.has_etx:
        parts["etx"] = st.none() | st.just(INFINITY) | st.integers(0, LARGEST_COST)
    return st.builds(
        schema.message, extensions=st.lists(extensions, max_size=4).map(tuple), **parts
    )


messages = st.one_of(*map(messages_of, MESSAGES.values()))
