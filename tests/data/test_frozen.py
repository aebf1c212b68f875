"""`@frozen` behaves as the standard library's frozen dataclass does, so each test runs on both."""

import copy
import dataclasses
import functools
from dataclasses import FrozenInstanceError, field

import pytest

import gramfed
from gramfed_core.frozen import frozen


@pytest.fixture(params=[frozen, functools.partial(dataclasses.dataclass, frozen=True)], ids=["ours", "standard"])
def define(request):
    return request.param


@pytest.fixture
def Key(define):
    @define
    class Key:
        name: str
        size: int = 1
        note: str = field(default="", compare=False)
        secret: bytes = field(default=b"", repr=False)

    return Key


def test_equal_fields_make_equal_values(Key):
    assert {Key("a"), Key("a", 1, note="other"), copy.deepcopy(Key("a"))} == {Key("a")}
    assert len({Key("a"), Key("a", 2), Key("a", secret=b"x"), Key("b")}) == 4
    assert dataclasses.replace(Key("a"), size=2) == Key("a", 2)


def test_a_field_can_be_compared_and_not_hashed(define):
    @define
    class Rules:
        table: dict = field(hash=False)

    assert len({Rules({"a": 1}), Rules({"a": 1}), Rules({"a": 2})}) == 2


def test_another_class_is_never_equal(define, Key):
    @define
    class Longer(Key):
        more: int = 0

    assert Longer("a") != Key("a") != ("a", 1, b"")
    assert Longer("a", more=1) != Longer("a")


def test_no_field_changes(Key):
    key = Key("a")
    for name in ("name", "size"):
        with pytest.raises(FrozenInstanceError):
            setattr(key, name, 3)
        with pytest.raises(FrozenInstanceError):
            delattr(key, name)


def test_a_secret_is_not_shown(Key):
    assert repr(Key("a", secret=b"hidden")).endswith("Key(name='a', size=1, note='')")


def test_a_class_keeps_its_own_methods(define):
    @define
    class Own:
        name: str

        def __eq__(self, other):
            return self.name.lower() == other.name.lower()

        def __repr__(self):
            return "own"

    assert (Own("a") == Own("A"), repr(Own("a")), hash(Own("a")) == hash(Own("a"))) == (True, "own", True)


def test_comparing_and_showing_can_be_left_out(define):
    @define(eq=False, repr=False, kw_only=True)
    class Plain:
        secret: str

    assert Plain(secret="hidden") != Plain(secret="hidden")
    assert "hidden" not in repr(Plain(secret="hidden"))
    with pytest.raises(TypeError):
        Plain("hidden")


@pytest.mark.parametrize("exported", ["Model", "Moments", "Result"])
def test_a_users_dataclass_can_extend_an_exported_one(exported):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(getattr(gramfed, exported)):
        remark: str = ""

    assert dataclasses.fields(Own)[-1].name == "remark"
