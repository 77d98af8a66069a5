"""Prints the commands, flags and scapy layers of whichever version is on the path, as JSON."""

import contextlib
import importlib
import io
import json
import re


def help_text(main, words):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*words, "--help"])
    return text.getvalue()


def commands(program, words=()):
    """Each command, each of its flags, and each of a flag's listed choices, as it is typed."""
    text = help_text(importlib.import_module(f"{program}.cli").main, words)
    command = " ".join([program, *words])
    yield command
    for invocation in re.findall(r"^  (-\S.*?)(?:  |$)", text, re.MULTILINE):
        for flag, value in re.findall(r"(--?[\w-]+)(?: (\S+))?", invocation):
            yield f"{command} {flag}"
            if "|" in value or "{" in value:
                yield from (f"{command} {flag} {each}" for each in re.findall(r"[\w-]+", value))
    for name, alias in re.findall(r"^    ([a-z][\w-]*)(?: \((\S+)\))?(?:  |$)", text, re.MULTILINE):
        for word in filter(None, (name, alias)):
            yield from commands(program, (*words, word))


def layers():
    """Each layer's fields, and the bytes that it builds by default."""
    from scapy.packet import Packet

    from etxd.capture import layers

    return {
        name: {"fields": [field.name for field in layer.fields_desc], "bytes": bytes(layer()).hex()}
        for name, layer in vars(layers).items()
        if isinstance(layer, type) and issubclass(layer, Packet)
        if not name.startswith("_") and name not in ("Packet", "Raw", "UDP")
    }


if __name__ == "__main__":
    print(json.dumps({"commands": [*commands("etxd"), *commands("etxlab")], "layers": layers()}))
