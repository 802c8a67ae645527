"""What the rest of a table says of a cell, beyond the cell's own row. `cleaner/table.py` runs these steps in turn.

    level_scales                 a label that sets a column's scale
    series, neighbours, panels   the other rows of the same subject
    shared_slips                 a slip that several rows share
    relations, relation_search   exact sums, products and ratios
    blame, deductions            the cell that breaks one, and the values that keep it
    labels                       labels that are determined, only unlikely, or rare
    pile_ups, credence, shifts   flags that show the model to be wrong about a column, or the table
    blanks                       blanks that do not apply

They run in NumPy, since each finds a different number of things in every table.
"""
