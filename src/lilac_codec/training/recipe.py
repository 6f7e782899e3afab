"""Recipes: a model, its data, and the stages that train it."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from lilac_codec.errors import TrainingError
from lilac_codec.files.text import read_text
from lilac_codec.training.folder import RunFolder
from lilac_codec.training.messages import say
from lilac_codec.training.migration import REPLACED_RECIPES, replaced_recipe
from lilac_codec.training.settings import Amount, Count, Natural, read_table
from lilac_codec.training.stage import Stage
from lilac_codec.training.task import Task

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

BUNDLED = Path(__file__).with_name("recipes")
TASKS = {"compact": "lilac_codec.training.compact:CompactTask", "published": "lilac_codec.training.paper:PaperTask"}


@dataclass(frozen=True)
class DataSettings:
    cache: bool = False  # decode the audio files once, into shards in the run's folder
    exclude_paths: tuple[str, ...] = ()  # shell patterns, for a file's path or a shard's clip id
    exclude_speakers: tuple[str | int, ...] = ()
    speaker_pattern: str = ""  # a regular expression whose first group finds the speaker in a file's path
    valid_speakers: tuple[str | int, ...] = ()  # held out by name
    held_out_speakers: Natural = 0  # held out by lot, if nothing else is there to validate on
    columns: tuple[str, ...] = ()  # what a manifest's columns hold, each as NAME=ROLE

    def __post_init__(self) -> None:
        try:
            if self.speaker_pattern and not re.compile(self.speaker_pattern).groups:
                raise ValueError("speaker_pattern needs a (group) around the speaker")
        except re.error as error:
            raise ValueError(f"speaker_pattern is no regular expression: {error}") from error


@dataclass(frozen=True)
class RunSettings:
    """How the work is done and watched. These may change when a run resumes."""

    workers: Natural = 0  # processes that make examples, for each training process; 0 makes them in it
    accumulate: Count = 1  # passes that each process splits its share of a batch into
    precision: Literal["auto", "fp32", "bf16"] = "auto"  # auto is fp32 unless Accelerate is set to bf16
    log_every: Count = 50  # steps
    validate_every: Natural = 1000  # steps; 0 validates only at the end of each stage
    valid_clips: Natural = 40  # 0 does not validate
    valid_seconds: Annotated[float, Field(ge=1)] = 30.0  # longer validation clips are cut
    checkpoint_minutes: Amount = 5.0  # 0 saves after every step


@dataclass(frozen=True)
class Recipe:
    task: str
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    model: Any  # the config of the task's model
    data: DataSettings
    run: RunSettings
    stages: tuple[Stage, ...]
    init: str = ""  # the model to start from, unless the caller names another
    open_sizes: tuple[str, ...] = ()  # the keys of `model` that the recipe leaves out

    @property
    def task_type(self) -> type[Task]:
        if self.task not in TASKS:
            raise TrainingError(f"task must be one of {', '.join(TASKS)}, not {self.task!r}")
        module, attribute = TASKS[self.task].split(":")
        return getattr(import_module(module), attribute)

    def stage_index(self, name: str) -> int:
        return _stage_index([stage.name for stage in self.stages], name)

    def with_sizes(self, sizes: Mapping[str, Any]) -> Recipe:
        """The recipe with `sizes` for the keys that its `[model]` table leaves out."""
        return replace(self, model=replace(self.model, **{key: sizes[key] for key in self.open_sizes if key in sizes}))

    def flat(self) -> dict[str, Any]:
        """Every setting under its dotted key, as `--set` names it."""
        tables = asdict(self)
        del tables["open_sizes"]
        tables["stages"] = {stage["name"]: stage for stage in tables["stages"]}
        return _flatten(tables)


def bundled_recipes() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def load_recipe(name: str | Path, overrides: Sequence[str] = (), *, resuming: Path | None = None) -> Recipe:
    """Read a bundled recipe or a TOML file, and apply `key=value` overrides.

    `resuming` is the folder of a run. If the run began under stages that its bundled recipe has since lost, the
    settings in its checkpoint take that recipe's place.
    """
    tables = _read(_locate(str(name), Path()), (), resuming)
    try:
        tables["stages"] = _inherited(tables["stages"])  # first, so that an override changes only the stage it names
        for override in overrides:
            _override(tables, override)
        return _build(tables)
    except TrainingError as error:
        raise TrainingError(f"recipe {name}: {error}") from error


def _locate(name: str, folder: Path) -> Path:
    if name in bundled_recipes():
        return BUNDLED / f"{name}.toml"
    if (folder / name).is_file():
        return folder / name
    raise TrainingError(f"{name}: no such recipe; give a TOML file or one of {', '.join(bundled_recipes())}")


def _read(path: Path, children: tuple[Path, ...], resuming: Path | None) -> dict[str, Any]:
    if resuming and path.parent == BUNDLED and path.stem in REPLACED_RECIPES:
        checkpoint = RunFolder(resuming).load()
        if checkpoint and (stored := replaced_recipe(path.stem, checkpoint.recipe)):
            say(f"{resuming} began under an earlier {path.stem}, and keeps the settings in its checkpoint")
            return stored
    if path.resolve() in children:
        raise TrainingError(f"{path}: the recipe extends itself; change `extends`")
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise TrainingError(f"{path}: not valid TOML: {error}") from error
    stages = tables.get("stages", [])
    if not isinstance(stages, list) or not all(isinstance(s, dict) and isinstance(s.get("name"), str) for s in stages):
        raise TrainingError(f"{path}: each stage must be a [[stages]] table with a name")
    tables["stages"] = {stage["name"]: stage for stage in stages}
    if len(tables["stages"]) < len(stages):
        raise TrainingError(f"{path}: two stages have the same name; rename one")
    if "extends" not in tables:
        return tables
    parent = _locate(str(tables.pop("extends")), path.parent)
    return _merge(_read(parent, (*children, path.resolve()), resuming), tables)


def _merge(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merge(base.get(key), value) for key, value in changes.items()}


def _override(tables: dict[str, Any], override: str) -> None:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not (key and equals):
        raise TrainingError(f"--set {override} is not key=value; write it like --set run.workers=2")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text  # the shell has eaten the quotes
    top, *rest = key.split(".")
    if top in (field.name for field in fields(Stage)):
        top, rest = "stages", ["*", top, *rest]
    for part in reversed(rest):
        value = {part: value}
    if top == "stages":
        if len(rest) < 2:
            raise TrainingError(f"--set {key} names no stage's setting; write it like stages.NAME.steps=100")
        if rest[0] == "*":
            value = dict.fromkeys(tables["stages"], value["*"])
        else:
            _stage_index(list(tables["stages"]), rest[0])
    tables[top] = _merge(tables.get(top), value)


def _stage_index(names: list[str], name: str) -> int:
    if name not in names:
        raise TrainingError(f"there is no stage {name!r}; the stages are {', '.join(names)}")
    return names.index(name)


def _inherited(stages: dict[str, Any]) -> dict[str, Any]:
    """Each stage's table, over that of the stage that it `extends`."""
    whole: dict[str, Any] = {}
    for name, table in stages.items():
        parent = table.get("extends")
        if parent is not None and parent not in list(whole):
            raise TrainingError(f"stages.{name}.extends is {parent!r}; name a stage that comes before it")
        whole[name] = _merge(whole.get(parent), {key: table[key] for key in table if key != "extends"})
    return whole


def _build(tables: dict[str, Any]) -> Recipe:
    # The types of the model's and the stages' settings follow from the task, so those tables are read after it.
    recipe = read_table(Recipe, {"seed": 0, "model": {}} | tables | {"data": {}, "run": {}, "stages": []})
    task, stages = recipe.task_type, []
    for name, table in tables["stages"].items():
        stage = read_table(Stage, {"options": {}} | table, f"stages.{name}")
        stages.append(replace(stage, options=read_table(task.options_type, stage.options, f"stages.{name}.options")))
    if not stages:
        raise TrainingError("there are no stages; add a [[stages]] table")
    names = [stage.name.lower() for stage in stages]
    if len(set(names)) < len(names) or not all(re.fullmatch(r"[\w-]+", name) for name in names):
        raise TrainingError("stage names must differ, and hold only letters, digits, - and _")
    kinds = {"model": task.model_type.config_type, "data": DataSettings, "run": RunSettings}
    settings: dict[str, Any] = {name: read_table(kind, tables.get(name, {}), name) for name, kind in kinds.items()}
    left_out = tuple(field.name for field in fields(settings["model"]) if field.name not in tables.get("model", {}))
    return replace(recipe, stages=tuple(stages), open_sizes=left_out, **settings)


def _flatten(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat
