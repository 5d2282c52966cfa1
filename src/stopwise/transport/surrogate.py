"""The field's surrogate, built once and kept in a cache on disk."""

import logging
from dataclasses import asdict

from stopwise.emulation.cache import Entry, Stored, cache_folder
from stopwise.emulation.layers import layers_named, named_tensors
from stopwise.transport.closed_form import MEASUREMENT_INTERVAL, SOURCE_STRENGTH, SOURCE_WIDTH, WIND_ACCELERATION
from stopwise.transport.networks import HIDDEN_SIZES, Surrogate, SurrogateSettings

FORMAT_VERSION = 1  # raise it when the files, the solver or the fitting change
FULL = SurrogateSettings()
QUICK = SurrogateSettings(
    cell_size=0.025, time_step=2.5e-3, sources=200, points_per_source=128, steps=600, batch_size=256, learning_rate=2e-2
)

logger = logging.getLogger("stopwise")


def is_cached(settings: SurrogateSettings = FULL) -> bool:
    """Whether the cache holds this surrogate undamaged, so that loading it builds nothing."""
    return _entry(settings).read() is not None


def load_surrogate(settings: SurrogateSettings = FULL) -> Surrogate:
    """The cached surrogate, built first if need be."""
    record, tensors = _entry(settings).fetch(lambda: _build(settings))
    networks = [layers_named(str(stage), tensors) for stage in range(settings.stages)]
    return Surrogate(settings, networks, record["test_mse"], record["test_max_error"], record["build_seconds"])


def _build(settings: SurrogateSettings) -> Stored:
    from stopwise.transport.fitting import fit_surrogate  # brings in SciPy, which a cached surrogate does not need

    logger.info("Building the surrogate once, into %s. At full size this takes a minute or two.", cache_folder())
    built = fit_surrogate(settings)
    named = [named_tensors(str(stage), network) for stage, network in enumerate(built.networks)]
    tensors = {name: tensor for each in named for name, tensor in each.items()}
    return Stored({key: getattr(built, key) for key in ("test_mse", "test_max_error", "build_seconds")}, tensors)


def _entry(settings: SurrogateSettings) -> Entry:
    identity = {
        "format_version": FORMAT_VERSION,
        "settings": asdict(settings),
        "hidden_sizes": list(HIDDEN_SIZES),
        "physics": [SOURCE_WIDTH, SOURCE_STRENGTH, WIND_ACCELERATION, MEASUREMENT_INTERVAL],
    }
    return Entry("surrogate", identity)
