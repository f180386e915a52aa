"""Every key that a user can state, with its type and default."""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    Strict,
    TypeAdapter,
)

from jcc_dist.objectives import OBJECTIVES

MAX_ACTIONS = 1_000_000
BUILT_IN_MODELS = {"unicycle": "segment", "linear": "point"}  # with their default collisions
FROM_PYTHON = "<python>:"  # stands in a stored job for an object that no file defines


def _whole(value: Any) -> Any:
    """Accept 1e5 as a whole number, though TOML reads it as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _named(value: Any) -> Any:
    """Accept a number as the name of a state."""
    return str(value) if type(value) in (int, float) else value


def _objective(value: Any) -> Any:
    """Accept the name of any objective that there is now."""
    names: Any = Literal[tuple(OBJECTIVES)]
    return TypeAdapter(names).validate_python(value)


def _auto_or_switch(value: Any) -> Any:
    """Accept "auto", true or false, and no number that Python would take for one."""
    if isinstance(value, bool) or (isinstance(value, str) and value == "auto"):
        return value
    raise ValueError('be "auto", true or false')


def _several(value: Any) -> Any:
    """Accept a single value as a list of one."""
    return value if isinstance(value, list) else [value]


def _rows(value: Any) -> Any:
    """Accept a flat list of numbers as a list of actions of one input."""
    flat = isinstance(value, list) and all(isinstance(entry, int | float) for entry in value)
    return [[entry] for entry in value] if flat else value


Number = Annotated[float, Strict()]
Whole = Annotated[int, Strict(), BeforeValidator(_whole)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[Whole, Field(ge=1, le=10**9)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Step = Annotated[Whole, Field(ge=0, lt=2**63)]
Name = Annotated[str, Strict(), BeforeValidator(_named)]
Range = tuple[Number, Number]
Edge = Annotated[Number, Field(allow_inf_nan=True)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Distribution(Section):
    """An uncertain start: either uniform in a box, or over a table's states."""

    box: Annotated[list[Range], Field(min_length=1)] | None = None
    states: dict[str, Annotated[Number, Field(ge=0)]] | None = None


class ProblemSection(Section):
    objective: Annotated[str, BeforeValidator(_objective)] = "safe-optimal"
    goal: Literal["reach-avoid", "stay-safe", "task"]
    alpha: Annotated[Number, Field(ge=0, le=1)] | None = None
    lam: Number | None = Field(None, alias="lambda")
    horizon: Annotated[Whole, Field(ge=1, le=10**6)]
    start: list[Number] | Distribution | str | Annotated[int, Strict()] | Number
    ties: Literal["safest", "cheapest"] = "safest"
    guarantee: Literal["grid", "simulated", "bound", "proved"] | None = None
    on_failure: Literal["stop", "continue"] = "stop"
    task: Annotated[str, Strict()] | None = None
    tail: Annotated[Number, Field(ge=0, le=1)] | None = None


class SystemSection(Section):
    model: Any = None  # a built-in name, "file.py:Class", or a System
    parameters: dict[str, Any] = {}
    files: Annotated[list[str], BeforeValidator(_several)] = []  # what the user's code reads
    table: Any = None  # a file of transitions, or a Table
    terminal_cost: dict[str, Number] = {}
    disturbances: Annotated[str, Strict()] | None = None  # a file of measured values of w
    scenarios: Annotated[list[dict[str, Any]], BeforeValidator(_several)] = []  # of `parameters`


class Ball(Section):
    center: Annotated[list[Number], Field(min_length=1)]
    radius: Positive


class Shape(Section):
    """A box, a ball or a polygon. With fewer axes than the state, it spans the remaining ones."""

    box: Annotated[list[tuple[Edge, Edge]], Field(min_length=1)] | None = None
    ball: Ball | None = None
    polygon: Annotated[list[Range], Field(min_length=3)] | None = None
    steps: tuple[Step, Step] | None = None  # the first and the last at which it is there
    velocity: Annotated[list[Number] | None, BeforeValidator(_several)] = None  # for each step


def _shapes(value: Any) -> Any:
    """Check world.safe if it is one shape or several. A function, or its name, passes as it is."""
    return _SafeShapes(safe=_several(value)).safe if isinstance(value, list | dict) else value


class _SafeShapes(Section):
    safe: Annotated[list[Shape], Field(min_length=1)]


Places = Annotated[list[Shape | Name], BeforeValidator(_several)]


class WorldSection(Section):
    bounds: Annotated[list[Range], Field(min_length=1, max_length=32)] | None = None
    target: Places = []
    unsafe: Places = []
    regions: dict[str, Places] = {}
    # A list of shapes, "file.py:function", or a function.
    safe: Annotated[Any, BeforeValidator(_shapes)] = None
    collisions: Literal["segment", "point"] | None = None
    map: str | None = None
    robot_radius: Annotated[Number, Field(ge=0)] = 0.0


class ActionRule(Section):
    count: Annotated[list[Count], BeforeValidator(_several)] | None = None
    random: Count | None = None


class GridSection(Section):
    cell: Positive | list[Positive] | None = None
    cost_step: Positive | None = None
    actions: Annotated[ActionRule | str | list[list[Number]] | None, BeforeValidator(_rows)] = None
    origin: Literal["auto", "point", "cell"] = "auto"
    samples: Count | None = None
    seed: Seed = 0
    refine: Annotated[Literal["auto"] | bool, PlainValidator(_auto_or_switch)] = "auto"
    effort: Annotated[Number, Field(gt=0, le=1000)] = 1.0


class SimulationSection(Section):
    episodes: Count = 100_000
    confidence: Annotated[Number, Field(gt=0, lt=1)] = 0.99
    replay: Annotated[str, Strict()] | None = None  # a file of measured sequences of w


class StorageSection(Section):
    values: Literal["all", "first"] = "all"


class RlSection(Section):
    updates: Count = 100_000  # gradient steps for each seed
    seeds: Count = 1
    seed: Seed = 0  # the first
    schedule: Literal["budget", "paper"] = "budget"


class Sections(Section):
    """A whole job file."""

    name: Annotated[Name, Field(min_length=1, max_length=255)] = "job"
    problem: ProblemSection
    system: SystemSection
    world: WorldSection = WorldSection()
    grid: GridSection = GridSection()
    simulation: SimulationSection = SimulationSection()
    storage: StorageSection = StorageSection()
    rl: RlSection = RlSection()


def collisions_of(job: Sections) -> str | None:
    """Whether segments or points collide; None for a table."""
    if job.system.table is not None:
        return None
    model = job.system.model
    name = model if isinstance(model, str) else getattr(model, "_built_in", "")
    return job.world.collisions or BUILT_IN_MODELS.get(name, "point")


def regions_of(world: WorldSection) -> dict[str, list[Shape | str]]:
    """The sets that a task may name. `world.target` is one."""
    return ({"target": world.target} if world.target else {}) | world.regions


def places_of(world: WorldSection) -> dict[str, list[Shape | str]]:
    """Every list of shapes or states, by its key."""
    safe = world.safe if isinstance(world.safe, list) else []
    regions = {f"regions.{name}": places for name, places in world.regions.items()}
    lists = {"target": world.target, "unsafe": world.unsafe, "safe": safe} | regions
    return {f"world.{key}": places for key, places in lists.items()}
