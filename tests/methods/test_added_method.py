"""The method of docs/adding-a-method.md, which is one module, is served everywhere."""

import os
import pickle
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from study import coarse, write_bids
from support import DSI, TABLE, head, image_of

import dwiatlas
from dwiatlas.configs.loading import load_settings, to_toml
from dwiatlas.configs.registry import REGISTRY
from dwiatlas.configs.settings import Section, Settings
from dwiatlas.errors import InputError
from dwiatlas.fields.warp import Warp
from dwiatlas.methods import (
    SHELLS,
    method_for,
    method_names,
    require_sampling,
    settings_read,
    suited_method,
)
from dwiatlas.methods.sh import HarmonicMethod
from dwiatlas.nodes.costs import Costs
from dwiatlas.report.methods_text import methods_text

ROOT = Path(dwiatlas.__file__).parents[1]
PAGE = (Path(__file__).parents[2] / "docs/adding-a-method.md").read_text()
MODULE, SCRIPT = re.findall(r"```python\n(.*?)```", PAGE, re.S)
CHOSEN = {"method": "damped", "damped.fraction": 0.25}


@pytest.fixture
def registry():
    with patch.dict(REGISTRY):
        yield


@pytest.fixture
def damped(registry, monkeypatch, tmp_path):
    (tmp_path / "damped.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield import_module("damped")
    del sys.modules["damped"]


def python(code, folder, *paths, stdin=None):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, input=stdin, env=env, cwd=folder, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


def test_the_pages_script_builds_an_atlas(damped, tmp_path):
    write_bids(tmp_path / "bids", {"sub-01": coarse(1), "sub-02": coarse(1, -1.0)})
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    settings = load_settings(config=tmp_path / "atlas/config.toml")
    assert (settings.method, settings.damped.fraction) == ("damped", 0.8)
    assert "scaled by 0.8" in (tmp_path / "atlas/report.html").read_text()


def test_its_setting_survives_config_toml(damped, tmp_path):
    settings = load_settings(overrides=CHOSEN)
    assert settings.section(damped.DampedSettings).fraction == 0.25
    (tmp_path / "config.toml").write_text(to_toml(settings))
    assert "[damped]\nfraction = 0.25" in to_toml(settings)
    again = load_settings(config=tmp_path / "config.toml")
    assert (again, repr(again), hash(again)) == (settings, repr(settings), hash(settings))
    assert repr(settings.changed({"damped.fraction": 1})) != repr(settings)
    assert "fraction = 0.5" in to_toml(load_settings(overrides={"method": "damped"}))


def test_its_setting_is_kept_until_the_method_is_chosen(damped):
    settings = Settings().changed({"damped.fraction": 0.25}).changed({"method": "damped"})
    assert settings == load_settings(overrides=CHOSEN)


def test_its_settings_ask_for_its_module_until_that_is_imported():
    with pytest.raises(InputError, match="if damped is a method of your own, import its module"):
        load_settings(overrides=CHOSEN)


def test_its_setting_is_frozen(damped):
    settings = load_settings(overrides=CHOSEN)
    with pytest.raises(ValueError, match="frozen"):
        settings.damped = damped.DampedSettings()


def test_other_methods_do_not_notice_it(request):
    before = to_toml(Settings(method="sh")), repr(Settings(method="sh"))
    assert "damped" not in method_names()
    request.getfixturevalue("damped")
    assert method_names()[-1] == "damped"
    assert (to_toml(Settings(method="sh")), repr(Settings(method="sh"))) == before


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"damped.fraction": 2}, r"damped.fraction: .*less than or equal to 1 \(got 2\)"),
        ({"damped.fractoin": 1}, "did you mean damped.fraction"),
        ({"method": "dampd"}, "or 'damped'"),
    ],
)
def test_its_bad_settings_are_named(damped, overrides, message):
    with pytest.raises(InputError, match=message):
        load_settings(overrides=overrides)


def test_it_registers_with_the_settings_that_it_reads(damped):
    quick = {"demons.levels": 4, "demons.iterations": 2}
    settings = load_settings(overrides=CHOSEN | quick)
    seen = settings.restricted_to(*settings_read(settings, "features", "register"))
    method = method_for(seen)
    moving, fixed = (method.features(image_of(head(1, size))) for size in (1.0, -1.0))
    start = Warp(fixed.grid, np.eye(4))
    whole = HarmonicMethod(seen).register(moving, fixed, start, [0]).field
    assert whole.any()
    assert np.array_equal(method.register(moving, fixed, start, [0]).field, 0.25 * whole)


def test_its_setting_reruns_only_what_reads_it(damped):
    chosen, usual = load_settings(overrides=CHOSEN), Settings(method="damped")
    names = settings_read(chosen, "warp")
    assert repr(chosen.restricted_to(*names)) == repr(usual.restricted_to(*names))


def test_it_has_its_own_forecast(damped):
    damped.DampedMethod.rates = HarmonicMethod.rates._replace(register=1400)
    usual, slow = (Costs(Settings(method=m), 1e7, 1e7, 30, 1e5, 1e5) for m in ("sh", "damped"))
    assert slow.seconds("register") - usual.seconds("register") == pytest.approx(140 - 1.4)
    assert slow.seconds("warp") == usual.seconds("warp")


def test_its_data_are_checked(damped):
    damped.DampedMethod.samplings = (SHELLS,)
    require_sampling(TABLE, "damped")
    with pytest.raises(InputError, match="method damped cannot take; use --method sh"):
        require_sampling(None, "damped")
    assert [suited_method(tables) for tables in ([TABLE], [DSI], [DSI, TABLE])] == [
        "sh",
        "dsi",
        "fbf",
    ]


def test_it_describes_itself(damped):
    qc = [{"subject": name, "weight": 1, "shells": "2000", "sh_order": 4} for name in "ab"]
    paragraph, references = methods_text(load_settings(overrides=CHOSEN), qc, 3, 2.0)
    assert "and then by demons (Thirion 1998) whose displacements were scaled by 0.25." in paragraph
    assert references[-1].startswith("Thirion 1998. Thirion JP. Image matching")
    assert "Geng" not in " ".join(references)


def test_a_fresh_process_unpickles_its_settings(damped, tmp_path):
    settings = load_settings(overrides=CHOSEN).restricted_to("method", "recon.model")
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).model)"
    assert python(code, tmp_path, ROOT, tmp_path, stdin=pickle.dumps(settings)) == "csd"


def test_a_module_in_the_methods_folder_is_found(tmp_path):
    shutil.copytree(Path(dwiatlas.__file__).parent, tmp_path / "dwiatlas")
    (tmp_path / "dwiatlas/methods/damped.py").write_text(MODULE)
    code = (
        "from dwiatlas.configs.loading import load_settings;"
        f"print(load_settings(overrides={CHOSEN}).damped.fraction)"
    )
    assert python(code, tmp_path, tmp_path) == "0.25"


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"name": "sh"}, "'sh' is taken"),
        ({"name": "auto"}, "'auto' is taken"),
        ({"name": "template", "section": Section}, "Settings has that name"),
        ({"name": "terse", "reads": {"warp": ()}}, "reads lacks reconstruct, features"),
    ],
)
def test_a_faulty_method_is_refused(registry, members, message):
    with pytest.raises(TypeError, match=message):
        type("Faulty", (HarmonicMethod,), members)


def test_a_method_with_its_own_fit_takes_no_other_tools_sh_image(damped):
    own = type("Own", (HarmonicMethod,), {"reconstruct": lambda self, signal, response: None})
    assert (damped.DampedMethod.takes_harmonics, own.takes_harmonics) == (True, False)
