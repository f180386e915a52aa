"""From a job's [system] to a `System`: a built-in one, or one that the user's code makes."""

import inspect
from pathlib import Path
from typing import Any

from jcc_dist.errors import InputError
from jcc_dist.job.job import Job, locate
from jcc_dist.job.objects import is_state_space, linear_parameters
from jcc_dist.job.schema import FROM_PYTHON
from jcc_dist.job.serialize import serialized
from jcc_dist.messages import naming_source, shown, suggestion
from jcc_dist.problem.continuous.builtin import BUILT_IN, Linear
from jcc_dist.problem.continuous.system import System
from jcc_dist.problem.continuous.user_code import describe_error, load_object


def build_systems(job: Job) -> list[System]:
    """The job's model with its parameters, and then with the changes of each of its scenarios."""
    make = job.system.model
    if isinstance(make, System):
        return [make]
    path = None
    if isinstance(make, str) and make in BUILT_IN:
        make = BUILT_IN[make]
    elif isinstance(make, str):
        make, path = load_reference(job, "system.model", make)

    systems = []
    keys = [
        "system.parameters",
        *(f"system.scenarios[{i}]" for i in range(len(job.system.scenarios))),
    ]
    for key, parameters in zip(keys, parameters_by_scenario(job), strict=True):
        model = make
        if is_state_space(make):
            model = Linear
            matrices = {name: parameters[name] for name in ("A", "B") if name in parameters}
            parameters = linear_parameters(make, parameters) | matrices
        if model is Linear and job.system.disturbances:
            parameters = {"covariance": 0.0} | parameters  # the measurements take its place
        systems.append(_make_system(model, parameters, key, path))
    return systems


def parameters_by_scenario(job: Job) -> list[dict[str, Any]]:
    """The job's parameters as they are, and then with the changes of each scenario."""
    return [job.system.parameters | changes for changes in [{}, *job.system.scenarios]]


def _make_system(make: Any, parameters: dict[str, Any], key: str, path: Path | None) -> System:
    """Call a class or function, with the parameters that the job states under this key."""
    name = getattr(make, "__name__", "the model")
    if isinstance(make, type) and not issubclass(make, System):
        raise InputError(f"system.model: {name} must derive from jcc_dist.System.")
    with naming_source(key):
        _check_parameters(make, name, parameters)
    try:
        # A copy of the job's parameters, which the constructor may keep and change.
        system = make(**serialized(parameters, ("parameters",)))
    except InputError as error:
        raise InputError(f"{key}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"system.model: making {name} {describe_error(error, path)}") from error
    if is_state_space(system):
        raise InputError(
            f"system.model: {name} gives a state-space object. Keep that in a variable, as in "
            f'plant = {name}(), and name the variable: "file.py:plant".'
        )
    if not isinstance(system, System):
        raise InputError(f"system.model: {name} must give a jcc_dist.System, not {shown(system)}.")
    return system


def load_reference(job: Job, key: str, reference: str) -> tuple[Any, Path]:
    """The object that a key of the job names as "file.py:name", and that file."""
    file, _, name = reference.rpartition(":")
    if reference.startswith(FROM_PYTHON):
        raise InputError(
            f"this job was built in Python, and its {key} ({name}) could not be stored. Pass it "
            f'again, as in with_changes(job, {{"{key}": ...}}), or define it in a file and '
            f'name it as "file.py:{name}".'
        )
    with naming_source(key):
        path = locate(job, file)
        return load_object(path, name), path


def _check_parameters(make: Any, name: str, given: dict[str, Any]) -> None:
    """Refuse a parameter that the class or function does not take, and the lack of one it needs."""
    accepted = _parameters_of(make)
    named = {p.name: p for p in accepted if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in accepted)
    for key in given:
        if key not in named and not takes_any:
            raise InputError(f"{name} has no parameter {shown(key)}. {suggestion(key, named)}")
    missing = [key for key, p in named.items() if p.default is p.empty and key not in given]
    if missing:
        raise InputError(f"{name} needs {', '.join(missing)}. Add what is missing.")


def _parameters_of(make: Any) -> list[inspect.Parameter]:
    """The parameters of a function, or those of a class's constructor after `self`."""
    is_class = isinstance(make, type)
    if not is_class:
        return list(inspect.signature(make).parameters.values())
    if make.__init__ is object.__init__:
        return []
    return list(inspect.signature(make.__init__).parameters.values())[1:]
