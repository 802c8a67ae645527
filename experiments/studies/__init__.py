"""Run a study from its config: check it, fit its samples, and summarise them."""
