"""Keeps our launch arguments apart from those of Nav2 and others that have the same names.

An include does not open a scope: what one included file is given or declares, the next inherits.
"""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    GroupAction,
    IncludeLaunchDescription,
    OpaqueFunction,
    SetLaunchConfiguration,
)
from launch.substitutions import LaunchConfiguration
from launch.utilities import normalize_to_list_of_substitutions, perform_substitutions

from kf_fusion.io.parameter_file import is_for_other_nodes

_PRIVATE = ("params_file", "autostart", "namespace")


def is_true(text: str) -> bool:
    return text.lower() in ("true", "1")


def _enclosing() -> list[Any]:
    """Return the includes and descriptions that are being run, from our own include outwards.

    The context does not say which values an include was given, but launch visits entities by
    recursion, so they are on the stack. If none is, every value counts as given to us.
    """
    found: list[Any] = []
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        entity = frame.f_locals.get("entity")
        if isinstance(entity, IncludeLaunchDescription) or (
            found and isinstance(entity, LaunchDescription)
        ):
            found.append(entity)
    return found


def _given(context: Any, include: Any) -> dict[str, list[Any]]:
    listed = normalize_to_list_of_substitutions
    return {
        perform_substitutions(context, listed(name)): listed(value)
        for name, value in include.launch_arguments
    }


def _drop_inherited(context: Any) -> None:
    """Forget what was not given to us, and is likely to be another file's default."""
    values = context.launch_configurations
    includes = [each for each in _enclosing() if isinstance(each, IncludeLaunchDescription)]
    if includes:
        given = _given(context, includes[0])
        is_chosen = any("use_sim_time" in _given(context, each) for each in includes)
        if not (is_chosen or is_true(values.get("use_sim_time", ""))):
            values.pop("use_sim_time", None)
        if "autostart" not in given:
            values.pop("autostart", None)
        if "params_file" not in given and is_for_other_nodes(Path(values.get("params_file", ""))):
            del values["params_file"]


def _is_handed_on(context: Any, name: str, value: list[Any]) -> bool:
    """Tell whether the including file gave us its own argument of that name."""
    return any(
        isinstance(part, LaunchConfiguration)
        and perform_substitutions(context, part.variable_name) == name
        for part in value
    )


def _take_back_given(context: Any) -> list[Any]:
    """Remove what was given to us alone, and put back the including files' own values."""
    include, *outer = _enclosing() or [None]
    given = _given(context, include) if include else {}
    actions = []
    for name in _PRIVATE:
        if name not in given or _is_handed_on(context, name, given[name]):
            continue
        context.launch_configurations.pop(name, None)
        for entity in reversed(outer):
            if isinstance(entity, LaunchDescription):
                declared = [e for e in entity.entities if isinstance(e, DeclareLaunchArgument)]
                actions += [e for e in declared if e.name == name and e.default_value is not None]
                continue
            value = _given(context, entity).get(name)
            if value and not _is_handed_on(context, name, value):
                actions.append(SetLaunchConfiguration(name, value))
    return actions


def scoped(*actions: Any) -> Any:
    """Return a launch description whose arguments neither leak out nor are leaked into."""
    group = GroupAction([OpaqueFunction(function=_drop_inherited), *actions])
    return LaunchDescription([group, OpaqueFunction(function=_take_back_given)])
