"""The tuned numbers that decide which cells the cleaner flags, and what it expects of them.

`python -m experiments.benchmarks ablation` takes each out in turn. A *spread* is a column's robust standard deviation
after its power transform.
"""

import dataclasses

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CleanerSettings:
    """A pytree, so that another value compiles nothing."""

    # The columns (`survey`, `power`).
    inflated_share: float = 0.5  # a value that fills this share of a column, as 0 may, is modelled as a level
    code_repeats: int = 3  # cells that must hold a number such as -999 before it counts as a code for missing
    code_leap: float = 0.25  # from the other values to a code, as a share of their size: 99 beside 92 and 95 is none
    negative_code_gap: float = 0.1  # from 0 down to a code in a positive column, as a share of the column's range
    bend_charge: float = 4.0  # over the rows: the misfit that a logarithm must save in a column with negative values

    # The ensemble (`training`, `learning`).
    mixture_sizes: tuple[int, ...] = (3, 5, 8)  # their components; at most `training.SLOTS` in all
    fewest_rows: float = 10.0  # a smaller component is dropped, since it could be made of wrong cells and hide them
    pooling: float = 1.0  # the weight of a mixture's pooled covariance in each component's, in rows a column
    short_table_power: float = 3.0  # how fast correlations are damped as the rows fall towards the number of columns
    iterations: int = 8  # of EM
    pooled_iterations: int = 4  # the first ones, in which a mixture has one covariance, so that none fits its errors
    first_error_rate: float = 0.05  # generous, since a flag is sooner taken back than a learned error is found
    first_cutoff: float = 2.5  # spreads from its median beyond which a cell begins flagged

    # Numbers (`numbers`, `rare_values`).
    median_steps: int = 3  # from a prediction's mean towards its median
    tail_values: float = 3.0  # right cells far out in their own tail, for each wrong cell of a nearly clean table
    typical_error_rate: float = 0.035  # at which the odds need no calibration
    calibration_power: float = 0.6  # of the error rate, by which they are multiplied at any other
    negligible_error: float = 0.7  # in spreads; an error of this size is half as likely to be worth a repair
    group_neighbours: int = 6  # the similar rows that are asked whether they share a suspect value
    group_tolerance: float = 0.2  # how near they must come, as a share of the cell's distance from its prediction
    group_values: float = 0.6  # right cells in small groups, for each wrong cell
    shared_value_weight: float = 20.0  # in the search for those rows, the squared spreads that a shared suspect offsets
    unusual_rows: float = 0.005  # the prior odds that a row is unusual as a whole
    least_chance_rate: float = 0.01  # of errors, where several in one row are put down to chance

    # Labels (`levels`).
    association_score: float = 4.0  # standard deviations above chance, for a column of labels to inform the others
    level_prior_rows: float = 3.0  # a: rows with the overall frequencies of the levels, added to each component
    unrelated_labels: float = 0.02  # s: the share that ignore their component, so that a lone rare level is not suspect
    wrong_labels: float = 0.008  # the prior odds that a label is wrong
    well_explained: float = 0.7  # the share of a column's entropy that must be explained for those odds to hold in full
    explained_power: float = 3.0  # how fast those odds, and a mixture's vote, fall with the share explained
    scarcity_power: float = 2.0  # how much scarcer a level is taken to be where it is scarcer than chance

    # Slips (`slips`): the first three are shares of all errors.
    decimal_slips: tuple[float, ...] = (0.1, 0.01, 0.01)  # a factor of 10, 100 and 1,000, each way
    sign_slips: float = 0.02
    digit_slips: float = 0.035
    slip_freedom: float = 5.0  # of the t density that the value before a slip is given

    # Flags that pile up (`evidence/pile_ups`, `credence`).
    pile_margin: float = 1.5  # a column may have this many times its share of errors, and as many standard deviations
    own_errors: float = 0.025  # the share of its cells that a column or a relation may have wrong by itself
    company_reach: float = 0.4  # a suspect's company lies at least this share as far out as it does
    surplus_weight: float = 2.0  # how fast the probabilities fall with the company that is too many
    clear_leap: float = 3.5  # k log(leap), for k cells to stand clear of a tail
    gross_error: float = 12.0  # standard deviations
    tail_rate: float = 0.002  # of suspects, which a table with long tails and no errors may have
    plain_error: float = 9.0  # standard deviations, from which an error with a slip needs no other sign of errors
    stray_flags: float = 0.3  # the factor on the odds of a few flags, in a table with no other sign of errors
    few_errors: float = 0.01  # the share of a table that may be repaired without a sign that its errors are scattered

    # Slips that rows share, and labels that explain rows (`evidence/shared_slips`, `blanks`, `labels`).
    plausible_distance: float = 3.0  # standard deviations from a cell's prediction
    zero_gap: float = 0.2  # from a lone 0 up to the foot of its column, as a share of the median
    nearly_all: float = 0.9  # of a level's rows
    undetermined: float = 0.07  # u at which a label's probability is halved

    # Exact relations (`evidence/blame`).
    relation_evidence: float = 6.0  # the log-odds that a relation's holding is worth
    negligible_gap: float = 5.0  # in tolerances; a gap of this size is half as likely to be an error

    # A label that sets a column's scale (`evidence/level_scales`).
    scale_ratio: float = 10.0  # between the levels' medians, or their spreads
    scale_gain: float = 0.7  # the spread within levels, over that given the other numbers

    # A subject's other rows (`evidence/neighbours`, `panels`), and new rows (`evidence/shifts`).
    neighbour_reach: float = 3.0  # median steps of its series, beyond which a cell is nobody's neighbour
    least_correlation: float = 0.4  # of a column with what its neighbours predict, for them to be used
    step_share: float = 0.1  # of the suspects that are close to a neighbour, those that are errors
    shifted_share: float = 0.25  # of a column's new cells, suspect on one side, for it to have shifted
    panel_gain: float = 0.12  # what neighbours must explain, of what a row cannot, for a subject and order to be found
