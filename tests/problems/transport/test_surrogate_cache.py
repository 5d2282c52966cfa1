import logging
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from stopwise._utils.errors import StopwiseError
from stopwise.problems.transport import surrogate as fitting
from stopwise.problems.transport.surrogate import (
    QUICK,
    Surrogate,
    SurrogateSettings,
    cache_folder,
    is_cached,
    load_surrogate,
)

TINY = replace(QUICK, stages=2, sources=10, steps=5, cell_size=0.05)


@pytest.fixture(autouse=True)
def builds(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> list[SurrogateSettings]:
    """Start with an empty cache, and list what gets built."""
    monkeypatch.setenv("STOPWISE_CACHE", str(tmp_path / "cache"))
    built, fit = [], fitting.fit_surrogate

    def recorded_fit(settings: SurrogateSettings) -> Surrogate:
        built.append(settings)
        return fit(settings)

    monkeypatch.setattr(fitting, "fit_surrogate", recorded_fit)
    return built


def test_builds_once_and_says_so(builds: list[SurrogateSettings], caplog: pytest.LogCaptureFixture) -> None:
    assert not is_cached(TINY)
    with caplog.at_level(logging.INFO, "stopwise"):
        built, loaded = load_surrogate(TINY), load_surrogate(TINY)
    assert builds == [TINY]
    assert caplog.text.count("Building the surrogate") == 1
    assert loaded.test_mse == built.test_mse
    torch.testing.assert_close(loaded.networks, built.networks, rtol=0, atol=0)
    assert is_cached(TINY)
    assert not is_cached(replace(TINY, seed=1))


def test_parallel_jobs_share_one_build(builds: list[SurrogateSettings]) -> None:
    with ThreadPoolExecutor(3) as pool:
        surrogates = list(pool.map(load_surrogate, [TINY] * 3))
    assert builds == [TINY]
    assert all(surrogate.test_mse == surrogates[0].test_mse for surrogate in surrogates)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("safetensors", None),
        ("safetensors", lambda content: content[:100]),
        ("safetensors", lambda content: content[:-1] + bytes([content[-1] ^ 1])),
        ("json", None),
        ("json", lambda content: content[:100]),
        ("json", lambda content: b"[]"),
        ("json", lambda content: content.replace(b'"format_version": ', b'"format_version": 9')),
    ],
)
def test_rebuilds_a_damaged_cache(suffix: str, damage: Callable[[bytes], bytes] | None) -> None:
    original = load_surrogate(TINY)
    (path,) = cache_folder().glob(f"*.{suffix}")
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    assert not is_cached(TINY)
    torch.testing.assert_close(load_surrogate(TINY).networks, original.networks, rtol=0, atol=0)
    assert is_cached(TINY)


def test_explains_an_unusable_folder(builds: list[SurrogateSettings]) -> None:
    cache_folder().write_text("a file is in the way")
    with pytest.raises(StopwiseError, match="STOPWISE_CACHE"):
        load_surrogate(TINY)
    assert not builds


def test_finds_the_folder_from_the_environment(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache_folder() == tmp_path / "cache"
    monkeypatch.delenv("STOPWISE_CACHE")
    assert cache_folder() == tmp_path / "xdg" / "stopwise"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert cache_folder() == Path.home() / ".cache" / "stopwise"


@pytest.mark.slow
def test_loading_imports_no_heavy_packages() -> None:
    load_surrogate(TINY)
    script = (
        "import sys; from stopwise.problems.transport.surrogate import SurrogateSettings, load_surrogate;"
        f"load_surrogate({TINY!r}); print(*{{'scipy', 'pytorch_lightning', 'mlflow'}} & set(sys.modules))"
    )
    assert not subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
