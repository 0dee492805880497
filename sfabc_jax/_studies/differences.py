"""How the settings in a folder's manifest differ from those of a call, in words."""

import json
from collections.abc import Iterator

# These are written only when they are used, so their absence is a setting too.
_OPTIONAL = ("class", "history")
# The order of these numbers the chunks.
_ORDERED = ("problems", "validate", "methods", "parameters")


def differences(there: object, here: object, name: str = "") -> Iterator[str]:
    """`there` is from the folder and `here` from the call, both as JSON gives them."""
    if there == here and not isinstance(there, dict):
        return
    if isinstance(there, dict) and isinstance(here, dict):
        if name in _ORDERED and list(there) != list(here):
            yield from differences(list(there), list(here), name)
            return
        if name.endswith(".code"):  # digests of code can be compared only within one release
            keys = [key for key in there if key in here]
        else:  # a parameter that a later release adds has a default that leaves the runs alone
            keys = [key for key in there | here if key in there or key in _OPTIONAL]
        for key in keys:
            yield from differences(there.get(key), here.get(key), f"{name}.{key}" if name else key)
    elif any(str(value).startswith(("sha256:", "{")) for value in (there, here)):
        yield f"{name} has changed"
    else:
        yield f"{name} is {json.dumps(there)} there and {json.dumps(here)} here"
