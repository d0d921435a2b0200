"""One table in many forms gives one result, or an error that names the cause."""

import datetime
import decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import acss_ppl as acss
from acss_ppl.base.tables import read_column, read_table
from acss_ppl.base.tables.table import MAX_INDICATORS

N = 48
_rng = np.random.default_rng(12)
DOSE = _rng.integers(-40, 40, N) / 8  # Exact in every type of float.
DAY = _rng.permutation(N) * 3 + 19_000
SITE = np.array(["east", "north", "west"])[np.arange(N) % 3]
X = _rng.normal(DOSE / 3).round(3)
Y = _rng.normal(X / 3 + DOSE / 3).round(3)
DATES = pd.to_datetime(DAY, unit="D")
CLEAN = {"x": X, "y": Y, "dose": DOSE, "day": DAY.astype(float), "site": SITE}
QUIET = {"n_copies": 19, "random_seed": 1, "cores": 1, "progressbar": False}


def forms_of_numbers(values):
    return {
        "float": values,
        "list": values.tolist(),
        "object": values.astype(object),
        "nullable": pd.array(values, dtype="Float64"),
        "Decimal": [decimal.Decimal(str(value)) for value in values],
        "text": [f" {value}" for value in values],
        "unmasked": np.ma.masked_array(values),
        "sparse": pd.arrays.SparseArray(values),
        "polars": pl.Series(values),
    }


FORMS = {
    "x": forms_of_numbers(X),
    "y": forms_of_numbers(Y),
    "dose": forms_of_numbers(DOSE) | {"float32": DOSE.astype("float32")},
    "day": {
        "int32": DAY.astype("int32"),
        "nullable": pd.array(DAY, dtype="Int64"),
        "datetime": DATES,
        "NumPy days": DAY.astype("datetime64[D]"),
        "date": list(DATES.date),
        "time zone": DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        "period": DATES.to_period("D"),
        "duration": pd.to_timedelta(DAY, unit="D"),
        "timedelta": [datetime.timedelta(days=int(day)) for day in DAY],
        "ISO text": list(DATES.strftime("%Y-%m-%d")),
        "polars": pl.Series(list(DATES.date)),
    },
    "site": {
        "NumPy text": SITE,
        "object": SITE.astype(object),
        "string": pd.array(SITE, dtype="string"),
        "categorical": pd.Categorical(SITE),
        "unused category": pd.Categorical(SITE, ["east", "nowhere", "north", "west"]),
        "coded": pd.Categorical(np.arange(N) % 3 * 10),
        "polars": pl.Series(SITE, dtype=pl.Categorical),
    },
}
INDEXES = {
    "default": pd.RangeIndex(N),
    "shuffled": pd.Index(_rng.permutation(N)),
    "repeated": pd.Index(np.arange(N) // 2),
    "two levels": pd.MultiIndex.from_arrays([SITE, DAY]),
}
MARKERS = [None, np.nan, np.inf, pd.NA, pd.NaT, np.ma.masked, "", "nan", decimal.Decimal("NaN")]


def in_pandas(values, index):
    return pd.Series(values.to_list() if isinstance(values, pl.Series) else values).set_axis(index)


def in_polars(values):
    if isinstance(values, pd.Categorical):
        return pl.Series(list(map(str, values)), dtype=pl.Categorical)
    if isinstance(values, pl.Series):
        return values
    # Older polars knows Python's durations, and not those of pandas.
    entries = pd.Series(values).tolist()
    return pl.Series([c.to_pytimedelta() if isinstance(c, pd.Timedelta) else c for c in entries])


class Packed:
    """The columns in one kind of container."""

    def __init__(self, columns, container="dict", index=INDEXES["default"]):
        self.columns = columns
        self.container = container
        self.index = index

    def __getitem__(self, name):
        if self.container == "pandas":
            return in_pandas(self.columns[name], self.index)
        return in_polars(self.columns[name]) if self.container == "polars" else self.columns[name]

    def table(self, *names):
        parts = {name: self[name] for name in names}
        return {"dict": dict, "pandas": pd.DataFrame, "polars": pl.DataFrame}[self.container](parts)

    @property
    def z(self):
        return self.table("dose", "day", "site")

    def beside_the_model(self):
        return {
            "covariates": self.z,
            "groups": self["site"],
            "order": self["day"],
            "locations": self.table("dose", "x"),
        }


@cache
def model():
    with pm.Model() as declared:
        pm.Normal("y", pm.Normal("mean", 0, 10), 1.5, observed=Y)
    return declared


@cache
def copies():
    return acss.condition(model(), random_seed=1).sample(
        19, random_seed=1, cores=1, progressbar=False
    )


USING_COLUMNS = ["trend", "group_means", "autocorrelation", "spatial"]


def numbers_of(result):
    return [result.statistic, result.pvalue]


def through(method):
    def call(data):
        conditional = acss.condition_on(data["x"], method(data.z), random_seed=1)
        return conditional.theta_hat["mean"]

    return call


def crt(data, **options):
    return numbers_of(acss.crt(data["x"], data["y"], data.z, check=False, **QUIET, **options))


def crt_columns(data, **options):
    table = data.table("x", "dose", "day", "site")
    return acss.crt_columns(table, data["y"], check=False, **QUIET, **options)["pvalue"]


CALLS = {
    "crt": crt,
    "crt with unlabelled rows": lambda data: crt(data, unlabelled=(data["x"], data.z)),
    "crt with a known mean": lambda data: crt(data, x_mean=data["dose"], x_scale=1),
    "crt_columns": crt_columns,
    "crt_columns with unlabelled rows": lambda data: crt_columns(
        data, unlabelled=data.table("site", "day", "dose", "x")
    ),
    "CoSufficient": through(acss.CoSufficient),
    "GaussianACSS": through(acss.GaussianACSS),
    "DataSplitting": through(acss.DataSplitting),
    "Additive": through(acss.Additive),
    "check": lambda data: (
        acss.check(model(), USING_COLUMNS, **data.beside_the_model(), **QUIET)
        .table["observed"]
        .sort_index()
    ),
    "goodness_of_fit": lambda data: numbers_of(
        acss.goodness_of_fit(model(), "trend", **data.beside_the_model(), **QUIET)
    ),
    "Copies.test": lambda data: [
        copies().test(name, **data.beside_the_model()).statistic for name in USING_COLUMNS
    ],
    "calibrate": lambda data: acss.calibrate(
        model(), USING_COLUMNS, n_replicates=1, **data.beside_the_model(), **QUIET
    ).pvalues.ravel(),
}


@cache
def clean_result(call):
    return np.asarray(CALLS[call](Packed(CLEAN)))


choices = st.fixed_dictionaries({name: st.sampled_from(list(FORMS[name])) for name in FORMS})
indexes = st.sampled_from(list(INDEXES))


def chosen_columns(forms):
    return {name: FORMS[name][form] for name, form in forms.items()}


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=8)
@given(choices, st.sampled_from(["dict", "pandas", "polars"]), indexes)
def test_every_form_gives_the_clean_result(call, forms, container, index):
    result = CALLS[call](Packed(chosen_columns(forms), container, INDEXES[index]))
    np.testing.assert_allclose(result, clean_result(call), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=5)
@given(
    choices,
    st.sampled_from(["dict", "pandas"]),
    st.sampled_from(["dose", "day", "site"]),
    st.integers(0, len(MARKERS) - 1),
    st.integers(0, N - 1),
)
def test_every_missing_value_is_refused_by_column_and_row(
    call, forms, container, name, marker, row
):
    columns = chosen_columns(forms)
    entries = np.fromiter(in_pandas(columns[name], INDEXES["default"]), object)
    entries[row : row + 1] = np.fromiter([MARKERS[marker]], object)
    message = rf"(Column '{name}' of [\w ]+|groups|order|x_mean) has missing.*row {row}\b"
    with pytest.raises(ValueError, match=message):
        CALLS[call](Packed(columns | {name: entries}, container))


class Misaligned(Packed):
    """Single columns keep their labels, but come in another order than the tables."""

    def __getitem__(self, name):
        return super().__getitem__(name)[::-1]

    def table(self, *names):
        return Packed(self.columns, self.container, self.index).table(*names)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("index", ["default", "two levels"])
def test_indexes_that_disagree_are_refused(call, index):
    with pytest.raises(ValueError, match=r"pandas indexes of .* differ"):
        CALLS[call](Misaligned(CLEAN, "pandas", INDEXES[index]))


@pytest.mark.parametrize(
    ("name", "form"), [(name, form) for name in ("dose", "day", "site") for form in FORMS[name]]
)
def test_each_form_alone_is_read_as_the_clean_column(name, form):
    column = read_column(FORMS[name][form], "z")
    clean = read_column(CLEAN[name], "z")
    np.testing.assert_array_equal(column.categories()[0], clean.categories()[0])
    design, expected = (read_table(one, "z").design() for one in (column, clean))
    np.testing.assert_array_equal(design.matrix, expected.matrix)
    assert design.warnings == ()


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 3], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        pd.Categorical(["a", None, "b"]),
        pd.PeriodIndex(["2020", None, "2021"], freq="Y"),
        np.array(["2020", "NaT", "2021"], "datetime64[D]"),
        np.ma.masked_equal([1, -999, 3], -999),
        np.ma.masked_equal(["a", "?", "b"], "?"),
        pl.Series([1, None, 3]),
        pl.Series([1.0, float("nan"), 3.0]),
        pl.Series(["a", None, "b"], dtype=pl.Enum(["a", "b"])),
    ],
    ids=lambda values: f"{type(values).__name__} of {values.dtype}",
)
def test_each_types_own_missing_value_is_refused_unless_its_row_is_left_out(values):
    column = read_column(values, "groups")
    with pytest.raises(ValueError, match=r"groups has missing.*1 of 3, the first in row 1"):
        column.categories()
    assert sorted(column.take(np.array([0, 2])).categories()[0]) == [0, 1]


def test_a_bambi_model_lends_its_frame():
    import bambi as bmb

    frame = pd.DataFrame(CLEAN, INDEXES["shuffled"])
    declared = bmb.Model("x ~ dose", frame, priors={"sigma": 1.0})
    options = {"check": False} | QUIET
    by_name = acss.crt(declared, "y", ["dose", "site"], **options)
    by_value = acss.crt(declared, frame["y"], frame[["dose", "site"]], **options)
    assert numbers_of(by_name) == numbers_of(by_value)
    with pytest.raises(ValueError, match=r"z names 'dosage'.*Its columns are 'x', 'y', 'dose'"):
        acss.crt(declared, "y", ["dosage"])
    with pytest.raises(ValueError, match="indexes of x, y differ"):
        acss.crt(declared, frame["y"].sort_index())


def test_an_order_is_never_the_alphabet():
    grades = ["low", "high", "mid", "low"]
    order = ["low", "mid", "high"]
    for values in (pd.Categorical(grades, order, True), pl.Series(grades, dtype=pl.Enum(order))):
        assert read_column(values, "order").ranks().tolist() == [0, 2, 1, 0]
    assert read_column(["10", "9", "100"], "order").ranks().tolist() == [1, 0, 2]
    for values in (grades, pd.Categorical(grades)):
        with pytest.raises(ValueError, match="order holds labels with no order"):
            read_column(values, "order").ranks()


def test_values_too_close_for_floats_stay_distinct():
    ids = 2**62 + np.array([1, 0, 2])
    for values in (ids, ids.tolist(), pd.array(ids), pl.Series(ids), ids.astype("datetime64[ns]")):
        assert read_column(values, "groups").categories()[0].tolist() == [1, 0, 2]


def test_whole_numbers_in_text_are_categories_with_a_warning():
    codes = np.arange(N) % 4 * 5
    expected = acss.crt(X, Y, pd.Categorical(codes), check=False).pvalue
    with pytest.warns(acss.AcssWarning, match="'postcode' of z .* read as 4 categories"):
        assert acss.crt(X, Y, {"postcode": codes.astype(str)}, check=False).pvalue == expected


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (
            {"a": ["?", *map(str, DOSE[1:])]},
            r"Column 'a' of z mixes numbers with text such as '\?'",
        ),
        ({"a": ["NA", *[1, 2] * 23, 1]}, "Column 'a' of z mixes numbers with text such as 'NA'"),
        ({"id": [f"p{k}" for k in range(N)]}, "Column 'id' of z has 48 different labels"),
        ({"a": DATES.strftime("%d/%m/%Y")}, "Column 'a' of z has 48 different labels"),
        ({"a": DOSE, "b": DOSE[1:]}, r"z\['a'\] and z\['b'\] differ in length"),
        ({"a": pd.Series(X), "b": pd.Series(Y)[::-1]}, r"indexes of z\['a'\], z\['b'\] differ"),
        ({"a": np.ones((N, 2))}, "Column 'a' of z must be one column"),
        ({"a": 3}, "Column 'a' of z must be an array"),
        (pd.DataFrame({"a": [[1, 2]] * N}), "Column 'a' of z holds a list"),
        ([[1, 2], *[[1]] * (N - 1)], "z holds a list"),
        (DOSE + 1j, "z holds complex numbers"),
        (np.ones((N, 2, 2)), r"z must be a column or a table; it has shape \(48, 2, 2\)"),
        (pl.LazyFrame({"a": DOSE}), r"z is a lazy frame.*collect"),
        (sparse.csr_array(DOSE[:, None]), r"z is a sparse matrix.*toarray"),
        ("dose", "z='dose' is a name, but only a Bambi model"),
        (set(DAY), "z must be an array.*got set"),
        ([], "z has no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(z, message):
    with pytest.raises(ValueError, match=message):
        acss.crt(X, Y, z)


def test_indicators_beyond_the_limit_are_refused_before_they_are_built():
    def schools(count, rows_per_school):
        return read_table({"school": pd.Categorical(np.arange(count).repeat(rows_per_school))}, "z")

    assert len(schools(MAX_INDICATORS + 2, 2).design().names) == MAX_INDICATORS + 1
    for table in (schools(MAX_INDICATORS + 3, 2), schools(1000, 300)):
        with pytest.raises(ValueError, match=r"indicator columns.*Column 'school' of z has"):
            table.design()


@pytest.mark.parametrize(
    "entries",
    [
        ["1,5", "2,5", "0,25"],
        ["1", "2", "-3,5"],
        ["1.234,5", "12,0"],
        ["1,234.5", "7"],
        ["1 234", "9"],
    ],
)
def test_numbers_in_a_local_spelling_are_refused_by_name(entries):
    column = (entries * N)[:N]
    message = "Column 'dose' of z holds numbers as text with a decimal comma"
    with pytest.raises(ValueError, match=message):
        acss.crt(X, Y, {"dose": column}, **QUIET)
    with pytest.raises(ValueError, match="decimal comma"):
        read_column(column, "order").ranks()
    assert len(read_table(pd.Categorical(column), "z").design().names) == len(entries) - 1


@pytest.mark.parametrize("other", ["North", "north ", "\N{NO-BREAK SPACE}north"])
@pytest.mark.parametrize("form", [np.asarray, pd.Categorical])
def test_labels_that_differ_only_in_spelling_get_a_warning(other, form):
    labels = form(np.where(SITE == "west", other, SITE))
    with pytest.warns(acss.AcssWarning, match="'site' of z has labels that differ only by case"):
        acss.crt(X, Y, {"site": labels}, **QUIET)
    with pytest.warns(acss.AcssWarning, match="x has labels that differ only by case"):
        acss.crt(labels, Y, family="categorical", check=False, **QUIET)


def test_groups_that_differ_only_in_spelling_get_a_warning():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y)
    with pytest.warns(acss.AcssWarning, match="groups has labels.*'North', 'north'"):
        acss.check(model, ["group_means"], groups=np.where(SITE == "west", "North", SITE), **QUIET)


def test_every_numeric_type_of_polars_and_arrow_is_read():
    values = [3, 1, 2, 1]
    names = ["Int8", "Int128", "UInt64", "UInt128", "Float16", "Float32"]
    columns = [pl.Series(values).cast(getattr(pl, name)) for name in names if hasattr(pl, name)]
    arrays = [pa.array(values).cast(kind) for kind in (pa.int8(), pa.uint64(), pa.float16())]
    arrays += [pa.array(map(decimal.Decimal, values), pa.decimal256(50, 2))]
    columns += [*arrays, *(pd.Series(array, dtype=pd.ArrowDtype(array.type)) for array in arrays)]
    for column in columns:
        assert read_table({"a": column}, "z").design().matrix.ravel().tolist() == values


def test_arrows_ordered_dictionaries_keep_their_order_and_record_batches_their_names():
    grades = pa.DictionaryArray.from_arrays([2, 0, 1, 0], ["low", "mid", "high"], ordered=True)
    in_pandas = pd.Series(grades, dtype=pd.ArrowDtype(grades.type))
    for form in (grades, pa.chunked_array([grades[:1], grades[1:]]), in_pandas):
        assert read_column(form, "order").ranks().tolist() == [2, 0, 1, 0]
    batch = pa.record_batch({"grade": grades, "dose": [1.5, 2, 3, 4]})
    for form in (batch, pa.Table.from_batches([batch])):
        assert read_table(form, "z").design().names == ("grade[mid]", "grade[high]", "dose")
