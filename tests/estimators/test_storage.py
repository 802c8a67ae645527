import datetime
import json
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import cellgmm_jax as cg
from cellgmm_jax.estimators.encoding import from_json, to_json
from tests.cleaner.tables import clinic
from tests.support import ROOT, as_frame, machine_parts


@pytest.mark.parametrize(
    "estimator",
    [cg.CellGMM(), cg.RobGMM(2, random_state=np.random.RandomState(1)), cg.CellMCD()],
    ids=["CellGMM", "RobGMM", "CellMCD"],
)
def test_round_trip_is_whole(estimator, sample, tmp_path):
    estimator.fit(as_frame(sample.x)).save(tmp_path / "model.npz")
    loaded = cg.load(tmp_path / "model.npz")
    assert type(loaded) is type(estimator) and vars(loaded).keys() == vars(estimator).keys()
    for name in vars(loaded).keys() - {"random_state"}:
        np.testing.assert_equal(getattr(loaded, name), getattr(estimator, name))
    assert [path.name for path in tmp_path.iterdir()] == ["model.npz"]


@pytest.mark.parametrize("kind", ["CellGMM", "RobGMM", "CellMCD"])
def test_version_1_files_still_open(kind):
    model, stored = (
        cg.load(ROOT / f"tests/data/version1_{kind}.npz"),
        np.load(ROOT / f"tests/data/version1_{kind}.npz"),
    )
    assert type(model).__name__ == kind and stored["format_version"] == 1
    assert model.flagged_cells().iloc[0].tolist()[:3] == ["item 3", "b", 50]
    np.testing.assert_array_equal(model.imputed_, stored["imputed"])
    np.testing.assert_allclose(model.transform(as_frame(stored["x"]))[3], stored["imputed"][3], atol=1e-6)


def test_damaged_and_newer_files_get_clear_errors(model, tmp_path):
    model.save(path := tmp_path / "model.npz")
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for data in (b"", b"text", whole[:5000], whole[:9000] + b"damage" + whole[9006:]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="damaged"):
            cg.load(path)
    for change, words in (
        ({"means": arrays["means"][:1]}, "damaged"),
        ({"x": np.array([{}])}, "damaged"),
        ({"format_version": 4}, "newer"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(ValueError, match=words):
            cg.load(path)


def test_a_failed_save_leaves_the_earlier_file(model, tmp_path, monkeypatch):
    (path := tmp_path / "model.npz").write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", lambda file, **_: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        model.save(path)
    assert path.read_bytes() == b"earlier" and len(list(tmp_path.iterdir())) == 1


def test_a_cleaner_comes_back_whole(cleaner, parts, tmp_path):
    cleaner.save(tmp_path / "model.npz")
    loaded = cg.load(tmp_path / "model.npz")
    assert vars(loaded).keys() == vars(cleaner).keys() and loaded.summary() == cleaner.summary()
    np.testing.assert_equal(loaded._model, cleaner._model)
    assert loaded.transform(parts).equals(cleaner.transform(parts))


def test_version_2_files_still_open():
    cleaner, mixture = (cg.load(ROOT / f"tests/data/version2_{kind}.npz") for kind in ("CellCleaner", "CellGMM"))
    new = machine_parts(1, 5)
    assert cleaner.flagged_cells().iloc[0].tolist()[:2] == ["part 7", "mass"]
    assert cleaner.transform(new.assign(mass=new.mass * [1, 1, 100, 1, 1])).equals(new)
    stored = np.load(ROOT / "tests/data/version2_CellGMM.npz")
    assert stored["format_version"] == 2 and mixture.degrees_of_freedom_ == 8
    np.testing.assert_array_equal(mixture.probability_, stored["probability"])
    np.testing.assert_allclose(mixture.transform(as_frame(stored["x"])), stored["imputed"], atol=1e-6)


def test_a_version_2_cleaner_in_single_precision_still_knows_its_levels():
    cleaner, new = cg.load(ROOT / "tests/data/version2_CellCleaner_float32.npz"), machine_parts(1, 9)
    new = new.drop(columns=["note", "made"]).assign(bore=new.kind.map({"pin": 0.1, "bolt": 0.2, "rod": 0.3}))
    assert cleaner.transform(new.assign(bore=np.nan)).equals(new)
    blank = dict.fromkeys(["length", "width", "mass", "price"], np.nan) | {"kind": None}
    assert cleaner.transform(new.assign(**blank)).kind.tolist() == new.kind.tolist()


def test_version_3_files_judge_new_rows_by_their_learned_errors():
    model, stored = (read(ROOT / "tests/data/version3_CellGMM.npz") for read in (cg.load, np.load))
    assert stored["format_version"] == 3 and "flagged cells are 3.8" in model.summary()
    np.testing.assert_allclose(model.transform(as_frame(stored["x"])), stored["imputed"], atol=1e-6)
    # The stuck value is flagged, where one as far from the mean on its other side is not.
    new = np.tile(model.means_[model.weights_.argmax()], (2, 1))
    new[:, 1] = 3.8, 2 * new[0, 1] - 3.8
    assert model.flag(as_frame(new))[:, 1].tolist() == [True, False]


def test_a_version_3_cleaner_keeps_its_relations_scales_neighbours_and_blanks():
    cleaner, true = cg.load(ROOT / "tests/data/version3_CellCleaner.npz"), clinic()
    assert cleaner.flagged_cells()[["row", "column"]].values.tolist() == [[8, "height"]]
    table = true.copy()
    table.loc[3, "sex"], table.loc[4, "fee"], table.loc[5, "value"] = None, np.nan, 10 * true.value[5]
    assert cleaner.transform(table).equals(true) and true.packs.isna().any()


def test_an_array_that_claims_to_be_huge_is_refused_before_it_is_allocated(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.npz", "w") as archive, archive.open("x.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(ValueError, match="claims the shape"):
        cg.load(tmp_path / "model.npz")


@pytest.mark.parametrize(
    "value",
    [
        *(b"\xff", Decimal("1.50"), frozenset([1, 2]), pd.Interval(0, 1.5), pd.Period("2020Q3"), pd.Timedelta(7)),
        *(pd.Timestamp(5, tz="Asia/Tokyo"), np.datetime64(5, "ns"), np.timedelta64(3, "D"), datetime.timedelta(1, 2)),
        *(datetime.date(2020, 1, 2), datetime.time(3, 4), datetime.datetime(2020, 1, 2, 3), 2**70, ("a", (1, None))),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_in_the_header_keeps_its_class(value):
    assert repr(from_json(json.loads(json.dumps(to_json(value))))) == repr(value)
