"""A stage is given only the settings that it declares, and reading any other raises."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from support import DSI, TABLE, signal_of

from dwiatlas.configs.loading import default_values, load_settings, preset_names
from dwiatlas.configs.settings import Settings, UndeclaredSettingError
from dwiatlas.errors import InputError
from dwiatlas.fields.warp import Warp
from dwiatlas.methods import method_class, method_for, method_names, settings_read
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.recon.normalise import normalised
from dwiatlas.recon.response import estimate_response
from dwiatlas.registration.scalar_level import ScalarSettings
from dwiatlas.simulate.scans import simulate_cohort

SCHEDULES = [name.removesuffix(".levels") for name in default_values() if name.endswith(".levels")]
QUICK = (
    {"affine.search": False, "fbf.directions": 40}
    | {f"{section}.levels": 1 for section in SCHEDULES}
    | {f"{section}.iterations": 2 for section in SCHEDULES}
)
# A preset that names a method is that method's recipe.
RECIPES = [
    (name, preset)
    for name in method_names()
    for preset in preset_names()
    if load_settings(preset=preset).method in ("auto", name)
]


@pytest.mark.parametrize(("name", "preset"), RECIPES)
def test_each_operation_runs_on_the_settings_that_it_declares(name, preset):
    table = TABLE if method_class(name).takes_shells() else DSI
    signals = [normalised(signal_of(scan), 0)[0] for scan in simulate_cohort(2, 10.0, table)]
    chosen = load_settings(preset=preset, overrides=QUICK | {"method": name})
    settings = method_for(chosen).settings_for([table] * 2, [1, 1])

    def method(operation):
        return method_for(settings.restricted_to(*settings_read(settings, operation)))

    response = estimate_response(signals[0]) if method("reconstruct").needs_response else None
    images = [method("reconstruct").reconstruct(signal, response) for signal in signals]
    moving, other = map(method("features").features, images)
    grid = other.grid
    fixed = method("warp").warp(other, Warp(grid, np.eye(4)))
    start = Warp(grid, method("align").align(moving, fixed, None))
    warp = method("register").register(moving, fixed, start, range(method("register").levels))
    warped = [(method("warp").warp(images[0], warp, reorient=r), 0.5) for r in (True, False)]
    mean = method("average").average(lambda: iter(warped), grid).image()
    writer = method("series")
    assert (writer.model, writer.reorientation_name) == (settings.model, settings.reorientation)
    assert (writer.table is not None) == writer.writes_series
    assert writer.has_q_map == (warp.q_map is not None)
    assert writer.series_is_channels == np.array_equal(writer.series(mean), mean.oriented)
    if writer.can_sharpen:
        rule, how = method("warp").reorientation(), settings.resample.interpolation
        assert np.array_equal(images[0].warped(warp, rule, how).oriented, warped[0][0].oriented)
    sh_images = method("harmonics").harmonics(mean), method("modelled").modelled(mean)[0]
    for values in (writer.series(mean), *(image.oriented for image in sh_images)):
        assert values.shape[:3] == grid.shape
        assert np.isfinite(values).all()


def test_an_omission_raises(monkeypatch):
    monkeypatch.setitem(HarmonicMethod.reads, "reconstruct", ("recon.order",))
    settings = Settings(method="sh")
    method = method_for(settings.restricted_to(*settings_read(settings, "reconstruct")))
    with pytest.raises(UndeclaredSettingError, match=r"'recon\.model' was read but not declared"):
        _ = method.needs_response


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("method", method_for),
        ("demons", lambda seen: hasattr(seen, "demons")),
        ("scalar.window", lambda seen: seen.section(ScalarSettings).window),
        ("recon.model", lambda seen: seen.restricted_to("recon")),
        ("recon.model", lambda seen: seen.changed({"recon.order": 2}).recon.model),
    ],
)
def test_no_way_of_reading_gives_a_default(name, read):
    seen = Settings().restricted_to(
        *(key for key in default_values() if key.startswith("recon.") and key != "recon.model")
    )
    with pytest.raises(UndeclaredSettingError, match=f"'{name}'"):
        read(seen)


def test_a_restricted_copy_depends_only_on_the_declared_values():
    names = "method", "demons.levels", "scalar", "affine"
    seen = Settings().restricted_to(*names)
    other = load_settings(overrides={"demons.gain": 1, "recon.order": 2})
    for same in (
        other.restricted_to(*reversed(names), "affine.rigid"),
        other.restricted_to(*names, "recon").restricted_to(*names),
        pickle.loads(pickle.dumps(seen)),
        copy.deepcopy(seen),
    ):
        assert isinstance(same, Settings)
        assert (same, repr(same), hash(same)) == (seen, repr(seen), hash(seen))
    for change in ({"scalar.window": 2}, {"affine.rigid": True}, {"method": "sh"}):
        different = other.changed(change).restricted_to(*names)
        assert different != seen
        assert repr(different) != repr(seen)


@pytest.mark.parametrize(
    "change",
    [{"fbf.table": [[0, 0, 0, 0]]}, {"recon.order": 2}, {"scalar.gain": 1}, {"method": "scalar"}],
)
def test_a_changed_value_can_be_read(change):
    # The levels of `fast` are not valid with the default iterations.
    settings, names = load_settings(preset="fast"), ("method", "demons.levels", "recon")
    found = settings.restricted_to(*names).changed(change)
    assert repr(found) == repr(settings.changed(change).restricted_to(*names, *change))


def test_bad_names_and_values_are_refused():
    with pytest.raises(KeyError, match=r"recon\.ordre"):
        Settings().restricted_to("recon.ordre")
    with pytest.raises(InputError, match="unit vector"):
        Settings().restricted_to("method").with_table([[2, 0, 0, 1000]])


def test_a_stored_file_may_hold_a_retired_setting(tmp_path):
    (tmp_path / "config.toml").write_text("format_version = 3\n[template]\nlot_size = 7")
    (tmp_path / "bare.toml").write_text("format_version = 3")
    found, bare = (load_settings(config=tmp_path / f"{name}.toml") for name in ("config", "bare"))
    assert found == bare


def test_settings_know_the_methods_without_an_import_of_them():
    code = "from dwiatlas.configs.settings import Settings; print(Settings(method='dsi').model)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "dsi"
