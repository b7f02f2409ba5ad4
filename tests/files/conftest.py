import numpy as np
import pytest

from daq.files import read_spectra


@pytest.fixture
def counts():
    channels = np.arange(128)
    mean = 3000 * np.exp(-channels / 30) + 25_000 * np.exp(-0.5 * ((channels - 60) / 4) ** 2)
    return np.random.default_rng(1).poisson(mean).tolist()


@pytest.fixture
def read(tmp_path):
    """Save text or bytes under a name, and read its spectra."""

    def save_and_read(content, name="spectrum.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_spectra(path)

    return save_and_read
