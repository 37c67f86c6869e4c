"""docs/settings.md lists every setting once, with its default, in the right part."""

import json
import re
from pathlib import Path

from dwiatlas.configs.loading import RETIRED, default_values, parse_override, preset_names
from dwiatlas.configs.settings import USER_SETTINGS

PAGE = (Path(__file__).parents[2] / "docs/settings.md").read_text()


def listed(text):
    rows = re.findall(r"^\| `([\w.]+)` \| `([^`]+)` \| .* \|$", text, re.M)
    return [parse_override(f"{name}={value}") for name, value in rows]


def test_every_setting_is_listed_once_with_its_default():
    defaults = json.loads(json.dumps(default_values()))
    assert sorted(listed(PAGE)) == sorted(row for row in defaults.items() if row[0] not in RETIRED)


def test_only_what_users_choose_comes_before_the_tuning():
    chosen, _ = PAGE.split("\n## Tuning\n")
    assert {name for name, _ in listed(chosen)} == USER_SETTINGS


def test_every_preset_is_listed():
    assert [name for name in preset_names() if f"`{name}`" not in PAGE] == []
