"""A program or script that follows the manual of a release keeps working."""

import inspect
import json

import pytest

import lilac_codec

from . import scenes, surface


def released(part):
    folder = scenes.LATER if part in ("python", "commands") else scenes.STORED
    return json.loads((folder / f"{part}.json").read_text())


def positional(arguments):
    return [name for name, argument in arguments.items() if argument["kind"].startswith("POSITIONAL")]


@pytest.mark.parametrize(("path", "old"), released("python").items(), ids=list(released("python")))
def test_every_name_imports_and_takes_its_arguments(path, old):
    thing = surface.find(path)
    fields = getattr(thing, "__dataclass_fields__", {})
    assert [name for name in old["members"] if not hasattr(thing, name) and name not in fields] == []
    for method, before in old["calls"].items():
        now = surface.arguments(getattr(thing, method) if method else thing)
        assert positional(now)[: len(positional(before))] == positional(before), method
        assert before.keys() <= now.keys(), method
        for name, argument in now.items():
            if name not in before:
                assert not argument["required"] or argument["kind"].startswith("VAR"), (method, name)
            else:
                assert argument["required"] <= before[name]["required"], (method, name)
                if "default" in before[name]:
                    assert argument.get("default") == before[name]["default"], (method, name)


def test_the_errors_keep_their_base():
    errors = [surface.find(path) for path in released("python") if path.endswith("Error")]
    assert all(inspect.isclass(error) and issubclass(error, lilac_codec.LilacError) for error in errors)


@pytest.mark.parametrize(("command", "old"), released("commands").items(), ids=list(released("commands")))
def test_every_command_takes_its_arguments_and_flags(command, old):
    now = surface.commands()[command]
    assert len(now["arguments"]) >= len(old["arguments"])
    assert sum(now["arguments"]) <= sum(old["arguments"])
    assert old["options"].keys() <= now["options"].keys()
    for flag, option in now["options"].items():
        before = old["options"].get(flag)
        assert option["required"] <= bool(before and before["required"]), flag
        if before and flag in ("--model", "-m") and command in ("decode", "edit", "join"):
            before = before | {"default": None}  # the file's header now chooses, and "compact" is among the choices
        if before:
            assert (option["switch"], option["default"]) == (before["switch"], before["default"]), flag
            assert option["repeats"] >= before["repeats"], flag


@pytest.mark.parametrize("name", released("info"))
def test_info_keeps_its_keys_and_values(name):
    old, now = released("info")[name], scenes.info(name)
    assert old.keys() <= now.keys()
    for key in old.keys() - {"file", "parameters"}:  # the decoder may grow
        assert now[key] == old[key], key


@pytest.mark.parametrize("command", released("reports"))
def test_reports_keep_their_keys_and_columns(command, tmp_path):
    old, (results, columns) = released("reports")[command], scenes.report(command, tmp_path)
    assert set(old["keys"]) <= surface.keys(results)
    assert set(old["columns"]) <= set(columns)


@pytest.mark.parametrize("name", released("recipes"))
def test_every_bundled_recipe_loads(name):
    from lilac_codec.training.recipe import load_recipe

    assert {stage.steps for stage in load_recipe(name, ["steps=60000"]).stages} == {60000}
