"""The study of real tables: who finds planted errors, who fills gaps, and who finds the classes."""
