from pathlib import Path

import pytest

from dwiatlas.configs.loading import (
    load_settings,
    parse_override,
    preset_names,
    to_toml,
)
from dwiatlas.configs.settings import Settings
from dwiatlas.errors import InputError

TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize("preset", preset_names())
def test_saved_settings_come_back_the_same(tmp_path, preset):
    settings = load_settings(preset=preset)
    (tmp_path / "config.toml").write_text(to_toml(settings))
    assert load_settings(config=tmp_path / "config.toml") == settings


def test_format_1_still_opens():
    settings = load_settings(config=TESTS / "formats/1/config.toml")
    assert (settings.outputs.name, settings.demons.levels, settings.recon.model) == (
        "lab",
        (4, 2, 1),
        "csa",
    )


def test_format_1_keeps_the_recipe_that_it_was_built_with():
    demons = load_settings(config=TESTS / "formats/1/config.toml").demons
    assert (demons.rigidity, demons.local_width, demons.spline, demons.shear) == (0, 0, False, 0)


def test_format_2_still_opens():
    settings = load_settings(config=TESTS / "formats/2/config.toml")
    assert (settings.outputs.name, settings.demons.shear, settings.demons.spline) == (
        "lab",
        0.5,
        True,
    )


@pytest.mark.parametrize(("version", "rigidity"), [(1, 0), (2, 1.4)])
def test_an_older_format_keeps_its_even_penalty_and_its_sessions(tmp_path, version, rigidity):
    (tmp_path / "bare.toml").write_text(f"format_version = {version}")
    assert load_settings(config=tmp_path / "bare.toml").demons.rigidity == rigidity
    for path in (tmp_path / "bare.toml", TESTS / f"formats/{version}/config.toml"):
        settings = load_settings(config=path)
        assert (settings.demons.focus, settings.template.lighter_sessions) == (0, False)
        (tmp_path / "again.toml").write_text(to_toml(settings))
        assert load_settings(config=tmp_path / "again.toml") == settings


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_format_keeps_its_recipes_for_the_other_methods(version):
    path = TESTS / f"formats/{version}/config.toml"
    settings = load_settings(config=path, overrides={"method": "features"})
    assert (settings.energy.step, settings.reorientation) == ("solved", "finite-strain")
    assert settings.dsi.cost == "full"
    assert settings.shooting == load_settings(preset="fbf-paper").shooting


def test_format_3_still_opens():
    settings = load_settings(config=TESTS / "formats/3/config.toml")
    assert (settings.demons.focus, settings.template.lighter_sessions) == (5, True)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_format_keeps_its_gaussian_and_its_blurred_target(version):
    settings = load_settings(config=TESTS / f"formats/{version}/config.toml")
    demons = settings.demons
    assert (demons.bending, demons.local_mean, demons.step_floor) == (False, 0.5, 0.1)
    assert not settings.template.deblur


def test_one_number_is_a_list_of_one():
    demons = load_settings(overrides={"demons.levels": 2, "demons.iterations": 9}).demons
    assert (demons.levels, demons.iterations) == ((2,), (9,))


def test_later_layers_win(tmp_path):
    (tmp_path / "c.toml").write_text("[demons]\nfield_sigma = 2\nmomentum = 0.1")
    demons = load_settings(
        preset="geng2011", config=tmp_path / "c.toml", overrides={"demons.momentum": 0.2}
    ).demons
    assert (demons.update_sigma, demons.field_sigma, demons.momentum) == (1, 2, 0.2)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1.5", 1.5), ("false", False), ("median", "median"), ("[4, 2]", [4, 2]), ("4,2", [4, 2])],
)
def test_overrides(text, value):
    assert parse_override(f"a.b={text}") == ("a.b", value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[demons]\nfeild_sigma = 1", "did you mean demons.field_sigma"),
        ("momentum = 0.5", "did you mean demons.momentum"),
        ("[demons]\nmomentum = 2", "demons.momentum: .*less than 1"),
        ("[demons]\nfield_sigma = nan", "demons.field_sigma"),
        ("[demons]\nlevels = [2, 1]", "same number of entries"),
        ("[recon]\norder = 5", "recon.order: .*2, 4, 6 or 8"),
        ('[outputs]\nname = "../x"', "outputs.name"),
        ("format_version = 99", "upgrade dwiatlas"),
        ('format_version = "1"', "whole number"),
        ("what", "not valid TOML"),
        (
            'method = "syn"',
            "method: .*'auto', 'sh', 'features', 'dsi', 'fbf', 'scalar' or 'fa' .got 'syn'",
        ),
    ],
)
def test_bad_settings(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError, match=rf"c\.toml: .*{message}"):
        load_settings(config=tmp_path / "c.toml")


@pytest.mark.parametrize("method", ["fbf", "dsi"])
def test_a_series_cannot_be_resampled_in_another_way(method):
    with pytest.raises(InputError, match=f"method: the method {method} always resamples linearly"):
        load_settings(overrides={"method": method, "resample.interpolation": "cubic"})


def test_an_unknown_section_is_refused():
    with pytest.raises(ValueError, match="unknown setting 'deamons'"):
        Settings(deamons={"gain": 1})
