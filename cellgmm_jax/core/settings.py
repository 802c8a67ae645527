"""Every tuned number of the mixtures: one class for each method that has any. The papers' own numbers are not here.

Each stays because a design of `configs/hard_designs.toml`, or a case in docs/accuracy.md, is worse or slower without
it. A *spread* is a column's robust standard deviation.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class DefaultSettings:
    """Of the default method. The other methods borrow its k-medians starts and its search for a row's mask."""

    # The density of errors (`core/errors.py`, `core/learned_errors.py`).
    bandwidth: float = 0.35  # in spreads, of the kernel estimate of a column's own distribution
    first_error_rate: float = 0.05
    first_suspicion: float = 0.2  # of every cell, so that a value which many share is suspect before any is flagged
    # Made-up wrong cells of each kind, which steady their rates. Equal ones flag a third more of a short, clean table.
    prior_errors: tuple[float, ...] = (0.25, 1.0, 0.5, 0.5, 0.5)
    most_misplaced: float = 0.25  # values from the wrong row, for each wild one; a tight fit takes its tails for them
    stray_rows: float = 0.02  # the share of rows that belong to no cluster
    unexplained_discount: float = 0.5  # of the credit for doubtful cells, in a column that the others do not predict
    leniency: float = 1.6  # how far below even log-odds a cell is still flagged at the end
    lenient_level: float = 0.005  # at which its residual must then be significant

    # The covariances (`core/shrinkage.py`, `starts/ties.py`).
    least_rows: int = 30  # that a covariance rests on, its shrinkage included
    least_rows_per_column: int = 4  # on top of those
    prior_rows: float = 8.0  # made-up rows in each component, without which a few wrong rows would earn one
    fewest_rows: int = 5  # of a cluster, since a smaller one could be made of wrong cells and hide them
    tie_repeats: int = 4  # of one value, for it to count as a tie and not as chance

    # The starts (`starts/kmedians.py`, `starts/partitions.py`).
    tries: int = 16  # of k-medians, and of the whitened start
    squared_tries: int = 6  # of those, with a squared loss, which finds a cluster that differs in one column
    seed_candidates: int = 8  # rows among which each centre is chosen, so that it is seldom an outlier
    kmedians_iterations: int = 6
    half_loss: float = 3.5  # the distance in spreads at which a cell costs half the most that it can
    squared_loss_cap: float = 4.0  # the distance in spreads at which the squared loss stops rising
    partition_iterations: int = 8  # of the starts from cleaned rows
    same_partition: float = 0.9  # the share of rows that two starts must place alike for one to be skipped
    same_cleaned_partition: float = 0.95  # the same for the starts from cleaned rows, which are more exact
    first_variance: float = 0.5  # as a share of the estimate: a flag is sooner taken back than a hidden error is found
    spare_groups: int = 14  # beyond the components, that the merged start begins with

    # The trials (`methods/trials.py`, `core/products.py`).
    trial_iterations: int = 20
    trial_tolerance: float = 0.02  # of the objective, as a share of its sampling noise
    tolerance_in_doubt: float = 0.001  # the same while many flags are in doubt, since hidden errors come out slowly
    little_doubt: float = 0.25  # expected wrong calls, for each expected error
    remaining_gain: float = 2.0  # about the most that a trial will still gain, as a multiple of its last gain
    sketch_iterations: int = 8  # of a trial that only compares numbers of components
    sketch_starts: int = 3  # the k-medians starts that it tries
    marginal_cutoff: float = 6.635  # squared standard deviations, beyond which 1% of clean cells lie; they go first
    least_precision: float = 0.6  # the rough kernel's falls too fast when related cells are dropped together
    independent_gain: float = 2.0  # a flip joins a better one if it gains this many times what related cells could take

    # The exact steps (`methods/learned.py`, `core/flagging.py`, `engine/problem.py`).
    settling_iterations: int = 20
    settling_tolerance: float = 1e-3  # of the objective, for each cell
    sketch_settling: int = 2  # iterations
    flips: int = 3  # of a row in one iteration; with fewer, a long table waits on its few rows that need many
    budget_margin: float = 4.0  # binomial standard deviations above the error rate that a column may lose

    # Shortcuts in the search for a row's mask, which save only time (`core/search.py`).
    unflagging_gain: float = 3.0  # in log-likelihood, about the most that taking one flag back can gain
    clear_lead: float = 12.0  # in log-likelihood, by which a component must lead for a row to try it alone at first
    home_doubt: float = 1e-9  # with more chance than this of another component, a row has no home
    poor_fit: float = 0.3  # nor has a row with this share of its cells flagged


@dataclasses.dataclass(frozen=True)
class LevelSettings:
    """Of the refined method at a numeric `alpha`. Its results are those of the first release, which fixes these."""

    inlier_radius: float = 2.5  # in spreads within a cluster: the cells from which a start's correlations are taken
    trial_iterations: int = 6  # of each stage of a start
    warm_up_iterations: int = 20  # of each stage of the best start but the last
    loose_tolerance: float = 0.01  # of those stages


@dataclasses.dataclass(frozen=True)
class RobGmmSettings:
    """Of what RobGMM's paper leaves open."""

    min_reliable: float = 0.5  # the paper has no budget, and in large units its statistic would flag whole columns
    widening: float = 1.4  # of a robust start, which trims tails; the statistic would go on flagging those


DEFAULT, LEVEL, ROBGMM = DefaultSettings(), LevelSettings(), RobGmmSettings()
