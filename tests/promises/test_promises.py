"""All that a release offered is still there. The records are made by surface.py, and are never edited."""

import json
from pathlib import Path

import pytest

import qtml
from tests.promises import surface

RELEASES = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in Path(__file__).parent.glob("*.json")}
each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def broken_calls(before, now):
    """Why a call that was written for the arguments `before` could fail with the arguments `now`."""

    def positional(words):
        return [word.rstrip("=") for word in words[: next((i for i, w in enumerate(words) if "*" in w), None)]]

    before, now = before.split(), now.split()
    if positional(now)[: len(positional(before))] != positional(before):
        yield "positions moved"
    yield from (f"{word} is gone or required" for word in before if word != "*" and not {word, f"{word}="} & {*now})
    yield from (f"{word} is new and required" for word in now if word not in before and not {"*", "="} & {*word})


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        ("a b= c= * k=", False),
        ("a= b= k=", False),
        ("a c= b= * k=", True),
        ("a b * k=", True),
        ("a b=", True),
        ("a * b= k=", True),
        ("a b= * k= new", True),
    ],
)
def test_a_broken_promise_is_noticed(now, is_broken):
    assert bool(list(broken_calls("a b= * k=", now))) == is_broken


@each_release
def test_public_names_keep_their_arguments_and_so_configs_their_keys(release):
    now = surface.names()
    assert not release["names"].keys() - now.keys()
    broken = {name: list(broken_calls(before, now[name])) for name, before in release["names"].items()}
    assert not {name: reasons for name, reasons in broken.items() if reasons}


@each_release
def test_commands_keep_their_options(release):
    for command, options in release["options"].items():
        assert not set(options.split()) - set(surface.options(command).split()), command


@each_release
def test_shipped_configs_keep_their_names(release):
    assert not set(release["configs"]) - set(surface.configs())


def test_a_run_and_its_learner_keep_their_attributes(root):
    folder = next(root.glob("tests/*/fixtures/run_v1_pinn"))
    run = qtml.Run(folder)
    assert run.folder == folder and "cross_entropy" in run.results
    learner = run.learner
    assert learner.dt > 0 and learner.channels == 2 and learner.initial_states.shape == (6, 3)
    assert isinstance(learner.device_model, qtml.DeviceModel | None) and dict(learner.loss_weights)
    assert issubclass(qtml.QtmlError, ValueError)
