"""Workbooks. Saving one through a library drops whatever that library does not model, such as text boxes and the
values of formulas. So an xlsx file is read and changed as XML, and its other parts are copied.

    book                   what a workbook holds, whatever its format
    package, xlsx          the parts of an xlsx archive, and its cells
    other_formats          xls, xlsb and ods, which come back as xlsx
    number_formats         how a cell shows its number
    formulas               the cells that a formula refers to
    functions, evaluation  the values of the commonest formulas
    recalculation          which formulas a change reaches, and their new values
    patching, comments     changed cells, written into the archive

`reading` and `editing` are the two ways in.
"""
