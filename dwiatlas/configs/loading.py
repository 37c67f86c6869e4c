"""Loading settings from a preset, a file and single overrides, and writing them as TOML."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from dwiatlas.configs.registry import method_names
from dwiatlas.configs.settings import Settings, added_sections
from dwiatlas.errors import InputError

FORMAT_VERSION = 4
"""The version of the atlas folder's layout and of its `config.toml`."""

RETIRED = frozenset({"template.lot_size"})
"""The settings of earlier releases that a file may still hold. They are ignored there."""

# Where a file of this format or an older one lacks a setting, its atlas was built as with this
# value, and not with today's default.
_RECIPES: dict[int, dict[str, Any]] = {
    3: {
        "scalar": {"adaptive": False, "remove_bias": False, "coarse_breadth": 1.0},
        "demons": {"bending": False, "local_mean": 0.5, "step_floor": 0.1},
        "template": {"deblur": False},
    },
    2: {
        "demons": {"rigidity": 1.4, "focus": 0.0},
        "template": {"lighter_sessions": False},
        "energy": {"step": "solved", "finite_strain": True, "update_sigma": 2, "field_sigma": 0.7},
        "dsi": {"cost": "full"},
        "shooting": {
            "cost": "full",
            "widths": [0.09, 0.18, 0.36],
            "data_weight": 0.2,
            "flow_spacing": 0.06,
        },
    },
    1: {"demons": {"rigidity": 0.0, "local_width": 0.0, "spline": False, "shear": 0.0}},
}
_PRESETS = files("dwiatlas.configs") / "presets"


def preset_names() -> list[str]:
    """Return the names that `--preset` takes."""
    return sorted(entry.name.removesuffix(".toml") for entry in _PRESETS.iterdir())


def default_values() -> dict[str, Any]:
    """Return the default of every setting by its dotted name, including those that methods add."""
    added = {name: section.model_dump() for name, section in added_sections().items()}
    return dict(flattened(Settings().model_dump() | added))


def load_settings(
    *,
    preset: str | None = None,
    config: str | PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """Make settings from the defaults, a preset, a file and overrides. The later ones win.

    Parameters
    ----------
    preset : str, optional
        The name of a preset, such as "fast". `docs/settings.md` lists them.
    config : str or path, optional
        A TOML file with a table for each section, such as an atlas's `config.toml`.
    overrides : mapping, optional
        Values by dotted name, `{"demons.field_sigma": 1}`, or by section,
        `{"demons": {"field_sigma": 1}}`. One value stands for a list of one.

    Returns
    -------
    Settings
        Validated and immutable.

    Raises
    ------
    InputError
        If the preset is unknown, the file is unreadable or of a newer format, or a setting is
        unknown or invalid. The message names the setting and where it came from.

    Examples
    --------
    >>> settings = load_settings(preset="fast", overrides={"template.rounds": 2})
    >>> settings.recon.order, settings.template.rounds
    (4, 2)
    >>> load_settings(overrides={"sh_basis": "descoteaux07"})
    Traceback (most recent call last):
    dwiatlas.errors.InputError: settings: unknown setting 'sh_basis'; did you mean recon.sh_basis?
    """
    layers: list[tuple[str, Mapping[str, Any]]] = []
    if preset is not None:
        if preset not in preset_names():
            raise InputError(f"no preset {preset!r}; the presets are {', '.join(preset_names())}")
        layers.append((f"preset {preset}", _read((_PRESETS / f"{preset}.toml").read_bytes())))
    if config is not None:
        layers.append((str(config), _read_file(Path(config))))
    layers.append(("settings", overrides or {}))

    known = default_values()
    nested: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for origin, layer in layers:
        for name, value in flattened(layer):
            if name not in known:
                hint = _suggestion(name, known, nested.get("method"))
                raise InputError(f"{origin}: unknown setting {name!r}{hint}")
            if isinstance(known[name], tuple) and isinstance(value, int | float | str):
                value = [value]
            section, _, key = name.rpartition(".")
            (nested.setdefault(section, {}) if section else nested)[key] = value
            origins[name] = origins[section] = origin
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        problem = error.errors()[0]
        name = ".".join(map(str, problem["loc"][:2]))
        given = "" if isinstance(problem["input"], dict) else f" (got {problem['input']!r})"
        cause = problem["msg"].removeprefix("Value error, ")
        raise InputError(
            f"{origins.get(name, 'settings')}: {name or 'method'}: {cause}{given}"
        ) from None


def parse_override(text: str) -> tuple[str, Any]:
    """Split the KEY=VALUE of `--set`. VALUE is TOML, a list without its brackets, or a bare word.

    Examples
    --------
    >>> parse_override("demons.levels=4,2")
    ('demons.levels', [4, 2])
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"--set takes KEY=VALUE, such as demons.field_sigma=1 (got {text!r})")
    for candidate in (value, f"[{value}]" if "," in value else ""):
        try:
            return key, tomllib.loads(f"value = {candidate}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return key, [word.strip() for word in value.split(",")] if "," in value else value


def to_toml(settings: Settings) -> str:
    """Return the text of a `config.toml`, from which `load_settings` makes equal settings."""
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **settings.model_dump()})


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of a nested mapping with its dotted name."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _read(content: bytes) -> dict[str, Any]:
    return tomllib.loads(content.decode("utf-8-sig"))


def _read_file(path: Path) -> dict[str, Any]:
    """Read a file's settings by dotted name, and bring them up to the current format."""
    try:
        values = _read(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    version = values.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: format_version must be a whole number from 1, not {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: format_version is {version!r}, and this dwiatlas reads up to "
            f"{FORMAT_VERSION}; upgrade dwiatlas"
        )
    # A method's own section is stored only if it was used.
    used = values.keys() | Settings.model_fields.keys()
    recipes = (recipe for last, recipe in _RECIPES.items() if version <= last)
    layers = [{name: recipe[name] for name in recipe.keys() & used} for recipe in recipes]
    merged = {name: value for layer in (*layers, values) for name, value in flattened(layer)}
    return {name: value for name, value in merged.items() if name not in RETIRED}


def _suggestion(name: str, known: Mapping[str, Any], method: object) -> str:
    if name.partition(".")[0] == method and method not in method_names():
        return f"; if {method} is a method of your own, import its module first"
    same_key = [other for other in known if other.endswith(f".{name.rpartition('.')[2]}")]
    near = same_key or difflib.get_close_matches(name, known, 1, 0.5)
    return f"; did you mean {' or '.join(near)}?" if near else ""
