"""Small simulated tables. Each has at most 8 numeric columns, neighbours' included, so all share one compiled fit."""

import numpy as np
import pandas as pd

LAB_TESTS = {
    "sodium": (140, 2.5, 0),
    "potassium": (4.2, 0.35, 1),
    "platelets": (250_000, 40_000, -3),
    "pH": (7.4, 0.02, 2),
}


def related(seed, n=400):
    """Columns a to d, near 30, 40, 50 and 60, which rise together."""
    random = np.random.default_rng(seed)
    values = [30, 40, 50, 60] + [2, 3, 4, 5] * (random.normal(size=(n, 1)) + random.normal(0, 0.3, (n, 4)))
    return pd.DataFrame(values.round(1), columns=list("abcd"))


def accounts(seed, n=400):
    random = np.random.default_rng(seed)
    parts = (random.lognormal(7, 0.6, (n, 1)) * random.dirichlet([20, 10, 5], n)).round()
    table = pd.DataFrame(parts, columns=["wages", "materials", "other"]).assign(total=parts.sum(1))
    return table.assign(staff=(table.wages / 10 * random.lognormal(0, 0.05, n)).round())


def lab(seed, n=400):
    random = np.random.default_rng(seed)
    tests = random.choice(list(LAB_TESTS), n, p=[0.35, 0.35, 0.05, 0.25])
    values = [round(random.normal(*LAB_TESTS[test][:2]), LAB_TESTS[test][2]) for test in tests]
    return related(seed, n)[["a", "b"]].assign(test=tests, value=values)


def visits(seed, n_subjects=60, n_visits=6):
    """Height and sex are the subject's own. Weight wanders, and pressure scatters about the subject's level."""
    random, shape = np.random.default_rng(seed), (n_subjects, n_visits)

    def own(mean, sd):
        return random.normal(mean, sd, (n_subjects, 1)) + np.zeros(shape)

    columns = {
        "patient": np.array([f"P{k:03}" for k in range(n_subjects)]).repeat(n_visits),
        "visit": np.tile(np.arange(1, n_visits + 1), n_subjects),
        "sex": np.where(own(0, 1) > 0, "f", "m"),
        "height": own(170, 9).round(),
        "weight": (own(75, 12) + random.normal(0, 1, shape).cumsum(1)).round(1),
        "pressure": (own(125, 13) + random.normal(0, 3, shape)).round(),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def clinic():
    """A table with something for every kind of evidence."""
    table, money = visits(0, 20)[["patient", "visit", "sex", "height"]], accounts(0, 120)
    table = table.join(lab(0, 120).query("test != 'platelets'")[["test", "value"]]).fillna({"test": "pH", "value": 7.4})
    table = table.assign(fee=money.wages, drugs=money.other, bill=money.wages + money.other)
    return table.assign(smoker=np.resize(["yes", "never"], 120), packs=np.resize([1, np.nan, 2, np.nan], 120))


def cells(flags, table):
    """As (row, column's name), in order."""
    return [(int(i), table.columns[j]) for i, j in np.argwhere(flags)]
