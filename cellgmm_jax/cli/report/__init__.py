"""`report.html`: one page that needs no other file, on which a table's owner reviews each change.

    entries     the cells to review, as the page's script reads them
    sketches    what each cell's small plot shows
    sections    the tables that are folded below the review
    page        the page itself

`choices.js` keeps and downloads the ticks and edits, `plot.js` draws a cell's plot, and `review.js` runs the list.
"""
