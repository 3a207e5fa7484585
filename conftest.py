"""What all tests run with, and the examples in the package's docstrings."""

import gc

import numpy as np
import pytest
import torch

import torchhawkes as th


def pytest_collection_finish():
    """Otherwise each full collection walks all of torch's objects and all the tests again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_unconfigure():
    gc.unfreeze()


@pytest.fixture(autouse=True)
def _example_setting(request, doctest_namespace):
    """They assume three imports, and may write files and draw figures."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    from matplotlib import pyplot

    doctest_namespace.update(np=np, th=th, torch=torch)
    request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    torch.set_num_threads(1)
    yield
    pyplot.close("all")
