"""The public interface as plain facts. `interface-N.json` holds those of the release that wrote store format N."""

import argparse
import dataclasses
import inspect

import dcvx
from dcvx._cli.parser import build_parser

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
REQUIRED = "required"


def interface():
    """For each public name and command, its arguments: where each stands if it is positional, and its default."""
    return dict(_python()) | dict(_commands())


def breaks(released, current):
    """What a program that was written for `released` would trip over."""
    for name, arguments in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for argument, (place, default) in arguments.items():
            if argument not in current[name]:
                yield f"{name} has lost {argument}"
                continue
            new_place, new_default = current[name][argument]
            if place not in (None, new_place):
                yield f"{name} has moved {argument}"
            if default not in (REQUIRED, new_default):
                yield f"{name} has another default for {argument}"
        for argument, (_, default) in current[name].items():
            if argument not in arguments and default == REQUIRED:
                yield f"{name} now needs {argument}"


def _python():
    for module in (dcvx, dcvx.paper, dcvx.plot):
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, _arguments(member)
            for attribute in dir(member) if inspect.isclass(member) else ():
                value = getattr(member, attribute)
                if (
                    not attribute.startswith("_")
                    and getattr(getattr(value, "fget", value), "__module__", "")[:4] == "dcvx"
                ):
                    yield f"{path}.{attribute}", _arguments(value)


def _arguments(member):
    if dataclasses.is_dataclass(member):  # users read these, and do not make them
        return {field.name: [None, "field"] for field in dataclasses.fields(member)}
    if not callable(member) or (inspect.isclass(member) and issubclass(member, Exception)):
        return {}
    return {
        name: [at if one.kind in _POSITIONAL else None, REQUIRED if one.default is one.empty else repr(one.default)]
        for at, (name, one) in enumerate(inspect.signature(member).parameters.items())
        if one.kind not in _VARIADIC
    }


def _commands():
    parser = build_parser()
    commands = next(action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in {"": parser, **commands.choices}.items():
        positional = [action for action in command._actions if not action.option_strings]
        flags = {
            flag: [f"nargs={action.nargs}", REQUIRED if action.required else repr(action.default)]
            for action in command._actions
            for flag in action.option_strings
        }
        places = {f"argument {at}": [f"nargs={action.nargs}", REQUIRED] for at, action in enumerate(positional)}
        yield f"$ dcvx {name}".strip(), flags | places
