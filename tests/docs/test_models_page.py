import pytest
from manual import blocks, run


def test_the_examples_of_the_models_page_run():
    names = run(blocks("docs/models.md"))
    assert names["result"].surrogate.mean == pytest.approx(0.036144, abs=1e-4)
    assert (names["joint"].rates.beta_s, names["mixed"].rates.beta_s) == (2, 3)
    assert names["blocks"].inputs.names == ("left", "right")
    assert names["series"].truncation_error <= 1e-6
    assert names["one_sample"].shape == (25,)
    assert names["rough_samples"].shape == (3, 25)
