"""The cleaner. `docs/cleaner.md` states its model; these are its modules, in the order in which a table meets them.

    roles, parts              which columns are modelled, and in what groups
    survey, power             what each column is like, and the transform that makes it nearly normal
    training, learning        an ensemble of t mixtures, fitted by EM (`ensemble` has its algebra)
    numbers, levels           each cell's posterior given the rest of its row
    rare_values               what else could explain a surprising cell
    model                     those three together, in the table's own units
    slips, rows               the slip behind an error, and what each row says in the table's own columns
    subjects, subject_search  the columns that name a row's subject and its order
    evidence, spelling        what the rest of the table says
    posterior, table          the posterior of a whole table, revised by that evidence
    outcomes, gaps            which cells are repaired, doubted and filled
    witnesses, reasons        why, in words; `remarks` has the rest of the summary

`estimator` and `function` are the two ways in, and `settings` holds every tuned number.

Only `learning` and `numbers` are compiled for the estimator. It runs the other steps in NumPy, which needs no fixed
shapes, while `fit_cleaner` runs the same code in JAX, as far as `model`. `arrays` has the few operations that differ.
"""
