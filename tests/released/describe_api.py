"""Print the public names of the `edge_master` that it imports as JSON, each with its bases and its parameters."""

import inspect
import json

import edge_master

# Code's docstring keeps its other members for the codec.
ONLY = {"Code": ["needed"]}


def parameters(function):
    if not callable(function):
        return None
    return {
        each.name: {"kind": each.kind.name, "default": None if each.default is each.empty else repr(each.default)}
        for each in inspect.signature(function).parameters.values()
    }


found = {}
for name in edge_master.__all__:
    value = getattr(edge_master, name)
    bases = [base.__name__ for base in getattr(value, "__mro__", ())]
    if "Exception" in bases:
        found[name] = {"bases": bases, "parameters": None}
        continue
    found[name] = {"bases": [], "parameters": parameters(value)}
    if inspect.isclass(value):
        for member in ONLY.get(name) or [each for each in dir(value) if not each.startswith("_")]:
            found[f"{name}.{member}"] = {"bases": [], "parameters": parameters(getattr(value, member))}
print(json.dumps(found))
